package keepit

// Version is what the plugin reports to Vault. A release build sets it with
// the linker's -X flag.
var Version = "v0.4.0"
