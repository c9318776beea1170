# NOT RUN: no test of this project runs PowerShell.
#   $keepit = ./Get-KeepitCredential.ps1 -Role backup-reader
#   Invoke-RestMethod "$($keepit.Url)/users/" -Authentication Basic -Credential $keepit.Credential
#   vault lease revoke -sync $keepit.LeaseId
param([string] $Role = 'backup-reader')

# One read gives the name and the password. Two reads would make two tokens.
$json = vault read -format=json "keepit/creds/$Role"
if ($LASTEXITCODE -ne 0) { throw "Vault issued no token for the role $Role." }
$lease = $json | Out-String | ConvertFrom-Json
$password = ConvertTo-SecureString $lease.data.password -AsPlainText -Force

[pscustomobject]@{
    Credential = [pscredential]::new($lease.data.username, $password)
    Region     = $lease.data.region
    Url        = $lease.data.url
    LeaseId    = $lease.lease_id
}
