package acceptance

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// powerShellLoop runs each line of its input as a script, and answers with a line of JSON.
// Both are in ASCII, so that a case may change the console's code page.
const powerShellLoop = `
while ($line = [Console]::In.ReadLine()) {
    $reply = @{ Output = ''; Error = '' }
    try {
        & ([scriptblock]::Create([Text.Encoding]::UTF8.GetString([Convert]::FromBase64String($line)))) *>&1 |
            Out-String -Stream -Width 1000 | ForEach-Object { $reply.Output += "$_" + [char]10 }
    } catch { $reply.Error = "$_" }
    [Console]::Out.WriteLine('reply ' + ($reply | ConvertTo-Json -Compress -EscapeHandling EscapeNonAscii))
}
`

// console is one PowerShell in examples/shell, signed in as a consumer. It is slow to start, so cases share it.
type console struct {
	*stage
	input   io.Writer
	replies *bufio.Scanner
}

func withConsole(t *testing.T, test func(*console)) {
	t.Helper()
	needs(t, "pwsh")
	withMount(t, func(s *stage) {
		policy := textOf(s.t, inProject(s.t, "examples/policies/consumer.hcl"))
		policy += strings.ReplaceAll(policy, "keepit/", "backup/keepit/") + `path "keepit/creds/backup-reader/+" { capabilities = ["read"] }`
		consumer := s.under("consumer", s.file("consumer.hcl", policy))
		command := consumer.command(inProject(s.t, "examples/shell"), "pwsh", "-NoProfile", "-NonInteractive", "-File", s.file("loop.ps1", powerShellLoop))
		command.Env = append(command.Env, "POWERSHELL_TELEMETRY_OPTOUT=1", "POWERSHELL_UPDATECHECK=Off", "NO_COLOR=1",
			"SSL_CERT_FILE="+filepath.Join(s.dir, "ca.pem"), "KEEPIT_MOUNT=")
		input, err := command.StdinPipe()
		require.NoError(s.t, err)
		output, err := command.StdoutPipe()
		require.NoError(s.t, err)
		require.NoError(s.t, command.Start())
		s.t.Cleanup(func() {
			require.NoError(s.t, input.Close())
			require.NoError(s.t, command.Wait())
		})
		c := &console{s, input, bufio.NewScanner(output)}
		s.t.Log("PowerShell", c.works(`"$($PSVersionTable.PSVersion)"`))
		test(c)
	})
}

// run returns what a script wrote to any stream, and the error that ended it.
func (c *console) run(script string) (output, failure string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.input, base64.StdEncoding.EncodeToString([]byte(script)))
	require.NoError(c.t, err)
	for c.replies.Scan() {
		if line, ok := strings.CutPrefix(c.replies.Text(), "reply "); ok {
			reply := decoded[struct{ Output, Error string }](c.t, line)
			return strings.TrimSpace(reply.Output), reply.Error
		}
	}
	require.FailNow(c.t, "PowerShell has ended", "%v", c.replies.Err())
	return "", ""
}

func (c *console) works(script string) string {
	c.t.Helper()
	output, failure := c.run(script)
	require.Empty(c.t, failure, "%s\n%s", script, output)
	return output
}

func (c *console) fails(cause, script string) {
	c.t.Helper()
	output, failure := c.run(script)
	require.Contains(c.t, failure, cause, "%s\n%s", script, output)
}

func (c *console) documented(heading string) string {
	return blockUnder(c.t, inProject(c.t, clientsPage), heading, "powershell")
}

// makes runs a case, which is to make so many tokens and leave none.
func (c *console) makes(tokens int, name string, test func(*console)) {
	c.t.Run(name, func(t *testing.T) {
		own := &console{c.in(t), c.input, c.replies}
		defer func() {
			own.works(`$env:VAULT_BIN = ''; $env:KEEPIT_MOUNT = ''`)
			own.vault("lease", "revoke", "-sync", "-prefix", readerCreds)
		}()
		before := c.sim.Calls(keepitsim.OpCreate)
		test(own)
		require.Equal(t, tokens, c.sim.Calls(keepitsim.OpCreate)-before, "tokens made")
		require.Empty(t, own.madeByVault())
	})
}

// rewriteReplies puts a CLI in VAULT_BIN whose output has been through sed.
func (c *console) rewriteReplies(expression string) {
	path := c.file("rewriting cli", "#!/bin/bash\nset -o pipefail\nvault \"$@\" | sed '"+expression+"'\n")
	require.NoError(c.t, os.Chmod(path, 0o700))
	c.works("$env:VAULT_BIN = '" + path + "'")
}

func TestThePowerShellExample(t *testing.T) {
	withConsole(t, func(c *console) {
		powerShellReturnsTheToken(c)
		powerShellTakesItsParameters(c)
		powerShellAlwaysRevokes(c)
		c.t.Run("with Keepit's module", func(t *testing.T) { keepitsModuleTakesTheToken(&console{c.in(t), c.input, c.replies}) })
	})
}

func powerShellReturnsTheToken(c *console) {
	c.makes(2, "as documented", func(c *console) {
		require.Equal(c.t, c.sim.AccountID(), c.works(c.documented("Use a token and revoke it")))
		require.Contains(c.t, c.works(c.documented("Keep a token")), c.sim.AccountID())
	})
	c.makes(1, "the role by position, and a live token in return", func(c *console) {
		got := strings.Split(c.works(`$k = ./Get-KeepitCredential.ps1 backup-reader
			$k.Credential.UserName, $k.Credential.GetNetworkCredential().Password, $k.Url, "[$($k.Region)]", $k.LeaseId, $k.Host`), "\n")
		c.requireSignIn(keepitsim.Credentials{Name: got[0], Password: got[1]}, readerACL)
		require.Equal(c.t, []string{c.keepit.URL, "[]"}, got[2:4])
		require.Equal(c.t, c.keepit.URL, "https://"+got[5])
		c.vault("lease", "revoke", "-sync", got[4])
	})
	c.makes(1, "code page 437", func(c *console) {
		c.vault("write", "sys/policies/password/nordic", "policy=length = 20\n"+`rule "charset" { charset = "æ€ø" }`)
		c.vault("write", readerRole, "password_policy=nordic", "credential_mode=assigned")
		defer c.vault("write", readerRole, "password_policy=", "credential_mode=generated")
		got := strings.Split(c.works(`[Console]::OutputEncoding = [Text.Encoding]::GetEncoding(437)
			$k = ./Get-KeepitCredential.ps1
			$k.Credential.UserName, $k.Credential.GetNetworkCredential().Password, $k.LeaseId, [Console]::OutputEncoding.CodePage`), "\n")
		require.Regexp(c.t, "^[æ€ø]{20}$", got[1])
		c.requireSignIn(keepitsim.Credentials{Name: got[0], Password: got[1]}, readerACL)
		require.Equal(c.t, "437", got[3])
		c.vault("lease", "revoke", "-sync", got[2])
	})
	c.makes(2, "the region, from the CLI in VAULT_BIN", func(c *console) {
		for region, environment := range map[string]string{"ws": "ws.keepit", "dk-co": "dk-co"} {
			c.rewriteReplies(`s/"region": ""/"region": "` + region + `"/`)
			require.Equal(c.t, region+" "+environment, c.works(`./Get-KeepitCredential.ps1 -ScriptBlock { "$($_.Region) $($_.Environment)" }`))
		}
	})
}

func powerShellTakesItsParameters(c *console) {
	c.makes(0, "unknown and empty parameters", func(c *console) {
		c.fails("'Customer'", `./Get-KeepitCredential.ps1 -Role backup-reader -Customer someone`)
		c.fails("'someone'", `./Get-KeepitCredential.ps1 backup-reader someone`)
		for _, nothing := range []string{`$unset`, `''`, `' '`, `'/'`, `'.'`} {
			c.fails("'AccountId'", `./Get-KeepitCredential.ps1 -AccountId `+nothing)
		}
	})
	c.makes(0, "WhatIf", func(c *console) {
		require.Empty(c.t, c.works(`./Get-KeepitCredential.ps1 -WhatIf; ./Get-KeepitCredential.ps1 -WhatIf -ScriptBlock { 'ran' }`))
	})
	c.makes(0, "help", func(c *console) {
		require.Equal(c.t, "Role Mount AccountId ScriptBlock",
			c.works(`"$(((Get-Help ./Get-KeepitCredential.ps1).parameters.parameter | Where-Object description).name)"`))
	})
	c.makes(0, "Vault's reason", func(c *console) {
		c.fails("permission denied", `./Get-KeepitCredential.ps1 -Role admin`)
		c.fails("allowed_account_ids", `./Get-KeepitCredential.ps1 -AccountId aaaaaa-bbbbbb-cccccc`)
		c.fails("permission denied", `./Get-KeepitCredential.ps1 -Role admin -ErrorAction SilentlyContinue -ScriptBlock { throw 'ran' }`)
		c.fails("no-such-cli", `$env:VAULT_BIN = 'no-such-cli'; ./Get-KeepitCredential.ps1`)
	})
	c.makes(1, "AccountId", func(c *console) {
		customer := c.sim.AddSubaccount()
		c.vault("write", readerRole, "allowed_account_ids="+customer)
		require.Equal(c.t, customer, c.works(`./Get-KeepitCredential.ps1 -AccountId `+customer+` -ScriptBlock { $_.AccountId }`))
	})
	c.makes(2, "Mount", func(c *console) {
		c.mount("backup/keepit")
		require.Regexp(c.t, "^(backup/keepit/creds/.*\n?){2}$", c.works(`./Get-KeepitCredential.ps1 -Mount backup/keepit/ -ScriptBlock { $_.LeaseId }
			$env:KEEPIT_MOUNT = 'backup/keepit'; ./Get-KeepitCredential.ps1 -ScriptBlock { $_.LeaseId }`))
	})
}

func powerShellAlwaysRevokes(c *console) {
	c.makes(3, "a block that fails, exits or is cut short", func(c *console) {
		c.fails("the work failed", `./Get-KeepitCredential.ps1 -ScriptBlock { throw 'the work failed' }`)
		require.Equal(c.t, "3", c.works(`./Get-KeepitCredential.ps1 -ScriptBlock { exit 3 }; $LASTEXITCODE`))
		require.Equal(c.t, "1", c.works(`./Get-KeepitCredential.ps1 -ScriptBlock { 1..3 } | Select-Object -First 1`))
	})
	c.makes(1, "a block that is stopped, as by Ctrl+C", func(c *console) {
		require.Equal(c.t, "Stopped", c.works(`$job = [powershell]::Create().AddScript("& '$PWD/Get-KeepitCredential.ps1' -ScriptBlock { Write-Information begun; Start-Sleep 600 }")
			$running = $job.BeginInvoke()
			while (-not $job.Streams.Information.Count -and -not $running.IsCompleted) { Start-Sleep -Milliseconds 50 }
			$job.Stop(); "$($job.InvocationStateInfo.State)"`))
	})
	c.makes(1, "the caller's variables", func(c *console) {
		require.Equal(c.t, "a b", c.works(`$lease, $path = 'a', 'b'; ./Get-KeepitCredential.ps1 -ScriptBlock { "$lease $path" }`))
	})
	c.makes(1, "a reply that makes no credential", func(c *console) {
		c.rewriteReplies(`s/"username"/"other"/`)
		c.fails("userName", `./Get-KeepitCredential.ps1`)
	})
	c.makes(2, "a revocation that fails", func(c *console) {
		c.sim.Inject(func(call keepitsim.Call) keepitsim.Fault {
			if call.Op == keepitsim.OpDelete {
				return keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadRequest}
			}
			return keepitsim.Fault{}
		})
		defer c.sim.Inject(nil)
		const stillLive = "The lease " + readerCreds
		c.fails(stillLive, `./Get-KeepitCredential.ps1 -ScriptBlock {}`)
		output, failure := c.run(`./Get-KeepitCredential.ps1 -ScriptBlock { throw 'the work failed' }`)
		require.Equal(c.t, "the work failed", failure)
		require.Contains(c.t, output, stillLive)
		c.sim.Inject(nil)
		c.vault("lease", "revoke", "-sync", "-prefix", readerCreds)
	})
}

func keepitsModuleTakesTheToken(c *console) {
	manifest := os.Getenv("KEEPIT_TOOLS_MODULE")
	if manifest == "" {
		c.t.Skip("SKIPPED: it needs the path of KeepitTools.psd1, from Keepit's PowerShell module, in KEEPIT_TOOLS_MODULE")
	}
	// The module would call keepit.com, so nothing goes on unless it now has the simulator's address.
	c.t.Log("KeepitTools", c.works(`$module = Import-Module $env:KEEPIT_TOOLS_MODULE -Global -PassThru -ErrorAction Stop
		& $module { function script:Get-KeepitBaseUrl { '`+c.keepit.URL+`' } }
		"$($module.Version)"`))
	require.Equal(c.t, c.keepit.URL, c.works(`& (Get-Module KeepitTools) { Get-KeepitBaseUrl -Environment dk-co }`))
	c.vault("write", readerRole, "acl=MasterAdmin")

	c.makes(1, "in the region ws", func(c *console) {
		c.rewriteReplies(`s/"region": ""/"region": "ws"/`)
		output := c.works(c.documented("Keepit's module"))
		require.Contains(c.t, output, "(ws.keepit)")
		require.Contains(c.t, output, "BackupAdmin")
	})
	c.makes(1, "with an empty region", func(c *console) { c.fails("'Environment'", c.documented("Keepit's module")) })
	c.makes(1, "Get-KeepitUser shows logins only", func(c *console) {
		require.Equal(c.t, c.sim.Login().Name, c.works(`./Get-KeepitCredential.ps1 -ScriptBlock {
			$null = Connect-KeepitService -Credential $_.Credential -Environment dk-co 6>$null
			(Get-KeepitUser).UserName }`))
	})
}
