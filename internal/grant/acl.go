package grant

import (
	"fmt"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/redact"
)

const MaxACLs = 100

// wellKnownACLs corrects a spelling when Keepit's own list cannot be had.
var wellKnownACLs = []string{
	"MasterAdmin", "BackupAdmin", "FullSupport", "StandardSupport", "LimitedSupport", "ReadOnlySupport",
	"Audit", "SsoAdmin", "PMRAdmin", "ComplianceAdmin", "PartnerParent", "MSPPartner", "MSPSupport",
	"ReadOnlyMSPPartner", "Reseller", "ResellerLimitedAdmin", "ReadOnlyReseller",
}

// matchACL returns the one of names that typed means, whatever its letter case
// and spaces. Keepit answers any other spelling with HTTP 500.
func matchACL(typed string, names []string) (string, bool) {
	if slices.Contains(names, typed) {
		return typed, true
	}
	squeezed := func(name string) string { return strings.Join(strings.Fields(name), "") }
	match := ""
	for _, name := range names {
		if strings.EqualFold(squeezed(name), squeezed(typed)) {
			if match != "" && match != name {
				return "", false // It could mean either, and they may differ in rights.
			}
			match = name
		}
	}
	return match, match != ""
}

// ACLNames is what is known of an account's Keepit roles.
type ACLNames struct {
	Names      []string
	FromKeepit bool
}

func UncheckedACLs(why string, w *problem.Warnings) ACLNames {
	w.Warnf("acl names are not checked against Keepit's role list: %s", why)
	return ACLNames{Names: wellKnownACLs}
}

func (a ACLNames) Spell(typed string) (string, error) {
	if name, ok := matchACL(typed, a.Names); ok {
		return name, nil
	}
	if !a.FromKeepit {
		return typed, nil
	}
	shown := make([]string, min(len(a.Names), MaxACLs))
	for i := range shown {
		shown[i] = redact.Excerpt(a.Names[i])
	}
	return typed, fmt.Errorf("Keepit has no role %s; it has %s", problem.Quoted(typed), strings.Join(shown, ", ")) //nolint:staticcheck // Keepit is a name.
}

func (a ACLNames) SpellAll(typed []string) (names []string, err error) {
	for _, one := range typed {
		name, wrong := a.Spell(one)
		if err == nil {
			err = wrong
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names, err
}
