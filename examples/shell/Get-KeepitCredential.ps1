<#
.SYNOPSIS
Gets a Keepit API token from Vault or OpenBao.

.DESCRIPTION
With -ScriptBlock, it runs the block with the token and then revokes the token, whatever happens.
Without one, it returns the token, which lives until its lease is revoked or ends.

It runs VAULT_BIN if that is set, bao if BAO_ADDR is, and otherwise vault or else bao.

.PARAMETER Role
The engine's role.

.PARAMETER Mount
The engine's path. By default KEEPIT_MOUNT, or else keepit.

.PARAMETER AccountId
One of the role's allowed_account_ids, in which the token is made.

.PARAMETER ScriptBlock
The work. It gets the token as its argument and as $_, and its output is returned.

.OUTPUTS
An object with Credential, Region, Environment, Url, Host, AccountId and LeaseId, or the block's output.

.EXAMPLE
./Get-KeepitCredential.ps1 -Role backup-reader -ScriptBlock { Invoke-RestMethod "$($_.Url)/users/" -Authentication Basic -Credential $_.Credential }

.EXAMPLE
$keepit = ./Get-KeepitCredential.ps1 -Role backup-reader
Connect-KeepitService -Credential $keepit.Credential -Environment $keepit.Environment
vault lease revoke -sync $keepit.LeaseId
#>
[CmdletBinding(SupportsShouldProcess, PositionalBinding = $false)]
param(
    [Parameter(Position = 0)]
    [ValidatePattern('^[^"\\]+$')]
    [string] $Role = 'backup-reader',

    [ValidatePattern('^[^"\\]+$')]
    [string] $Mount = $(if ($env:KEEPIT_MOUNT) { $env:KEEPIT_MOUNT } else { 'keepit' }),

    # The CLI drops a blank or a dot from a path, which would give a token in the role's own account.
    [ValidateNotNullOrEmpty()]
    [ValidatePattern('^[\w-]+$')]
    [string] $AccountId,

    [ValidateNotNull()]
    [scriptblock] $ScriptBlock
)

function Find-VaultCli {
    $names = if ($env:VAULT_BIN) { $env:VAULT_BIN } elseif ($env:BAO_ADDR) { 'bao' } else { 'vault', 'bao' }
    foreach ($name in $names) {
        $found = @(Get-Command $name -CommandType Application -ErrorAction Ignore)
        if ($found) { return $found[0].Path }
    }
    throw "Cannot find $($names -join ' or '). Put the CLI on PATH, or its path in VAULT_BIN."
}

# The CLI writes UTF-8. Called in the usual way, it would be read in the console's code page.
function Invoke-VaultCli([string[]] $Words, [string] $Failure) {
    $start = [Diagnostics.ProcessStartInfo]::new((Find-VaultCli), '"' + ($Words -join '" "') + '"')
    $start.WorkingDirectory = (Get-Location -PSProvider FileSystem).ProviderPath
    $start.UseShellExecute = $false
    $start.RedirectStandardOutput = $start.RedirectStandardError = $true
    $start.StandardOutputEncoding = $start.StandardErrorEncoding = [Text.Encoding]::UTF8
    $process = [Diagnostics.Process]::Start($start)
    try {
        $reason = $process.StandardError.ReadToEndAsync()
        $output = $process.StandardOutput.ReadToEnd()
        $process.WaitForExit()
        if ($process.ExitCode -ne 0) { throw "$Failure $($reason.Result.Trim())" }
        $output
    } finally {
        $process.Dispose()
    }
}

function ConvertFrom-KeepitLease($Lease) {
    $ErrorActionPreference = 'Stop'
    $password = ConvertTo-SecureString $Lease.data.password -AsPlainText -Force
    [pscustomobject]@{
        Credential  = [pscredential]::new($Lease.data.username, $password)
        Region      = $Lease.data.region
        Url         = $Lease.data.url
        LeaseId     = $Lease.lease_id
        # Keepit's module has a spelling of its own for one region.
        Environment = $Lease.data.region -replace '^ws$', 'ws.keepit'
        Host        = $Lease.data.host
        AccountId   = $Lease.data.account_id
    }
}

# Private variables do not hide the caller's own from the block.
$private:path = "$($Mount.Trim('/'))/creds/$Role/$AccountId".TrimEnd('/')
$private:lease = $private:hasFailed = $private:isHandedOver = $null
if (-not $PSCmdlet.ShouldProcess($path, 'Make a Keepit token')) { return }

try {
    # One read gives the name and the password. Two reads would make two tokens.
    $lease = Invoke-VaultCli 'read', '-format=json', $path "Vault issued no token for the role $Role." | ConvertFrom-Json
    $private:token = ConvertFrom-KeepitLease $lease
    if ($ScriptBlock) {
        $token | ForEach-Object { & $ScriptBlock $_ }
    } else {
        $isHandedOver = $true
        $token
    }
} catch {
    $hasFailed = $true
    throw
} finally {
    if ($lease -and -not $isHandedOver) {
        try {
            $null = Invoke-VaultCli 'lease', 'revoke', '-sync', $lease.lease_id "The lease $($lease.lease_id) was not revoked."
        } catch {
            # A second error would take the place of the first.
            if ($hasFailed) { Write-Warning "$_" } else { throw }
        }
    }
}
