package grant

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/redact"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// MaxACLs bounds a list of Keepit roles.
const MaxACLs = 100

// ordinaryACLs are the roles that Keepit documents for a customer's account.
var ordinaryACLs = []string{
	"MasterAdmin", "BackupAdmin", "ComplianceAdmin", "FullSupport", "StandardSupport", "LimitedSupport",
	"Audit", "SsoAdmin",
}

// partnerACLs are the roles that only a provider's account has.
var partnerACLs = []string{
	"PartnerParent", "MSPPartner", "MSPSupport", "ReadOnlyMSPPartner",
	"Reseller", "ResellerLimitedAdmin", "ReadOnlyReseller",
}

// wellKnownACLs corrects a spelling when Keepit's own list cannot be had.
var wellKnownACLs = slices.Concat(ordinaryACLs, partnerACLs, []string{"ReadOnlySupport", "PMRAdmin"})

// lowACLs are the roles for a throwaway token, least able first. Audit can
// neither read nor restore a backup.
var lowACLs = []string{
	"Audit", "ReadOnlySupport", "ReadOnlyMSPPartner", "ReadOnlyReseller", "LimitedSupport", "StandardSupport",
}

// folded leaves out what differs between ordinary spellings of one role.
func folded(name string) string {
	isSeparator := func(r rune) bool { return unicode.IsSpace(r) || r == '_' || r == '-' }
	words := strings.FieldsFunc(strings.ToLower(name), isSeparator)
	return strings.ReplaceAll(strings.Join(words, ""), "administrator", "admin")
}

// matchACL returns the one of names that typed means. Keepit answers any
// spelling but its own with HTTP 500.
func matchACL(typed string, names []string) (string, bool) {
	if slices.Contains(names, typed) {
		return typed, true
	}
	var match string
	wanted := folded(typed)
	for _, name := range names {
		if folded(name) == wanted {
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
	// Rights has each role's rights. They are nil if Keepit gave none.
	Rights map[string]keepitapi.Rights
}

// ListedACLs returns what a role list says.
func ListedACLs(roles []keepitapi.Role) ACLNames {
	a := ACLNames{FromKeepit: true, Rights: map[string]keepitapi.Rights{}}
	for _, role := range roles {
		a.Names = append(a.Names, role.Name)
		a.Rights[role.Name] = role.Rights
	}
	return a
}

// WithCustomers is for an acl that may be used in the account's subaccounts. A provider's
// own list need not have the ordinary roles that its customers' accounts have, so they are added.
func (a ACLNames) WithCustomers() ACLNames {
	if !slices.ContainsFunc(a.Names, func(name string) bool { return slices.Contains(partnerACLs, name) }) {
		return a
	}
	a.Names = slices.Clone(a.Names)
	for _, name := range ordinaryACLs {
		if !slices.Contains(a.Names, name) {
			a.Names = append(a.Names, name)
		}
	}
	return a
}

// Lowest returns the role that a throwaway token should have: one known to be
// low, or else the one with the fewest rights.
func (a ACLNames) Lowest() string {
	for _, low := range lowACLs {
		if slices.Contains(a.Names, low) {
			return low
		}
	}
	weight := func(name string) int { return cmp.Or(len(a.Rights[name]), math.MaxInt) }
	return slices.MinFunc(a.Names, func(x, y string) int { return cmp.Compare(weight(x), weight(y)) })
}

// UncheckedACLs stands in for a role list that cannot be had, and warns of that.
func UncheckedACLs(why string, w *problem.Warnings) ACLNames {
	w.Warnf("acl names are not checked against Keepit's role list: %s", why)
	return ACLNames{Names: wellKnownACLs}
}

// Spell returns Keepit's spelling of a role.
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
	//nolint:staticcheck // Keepit is a name.
	return typed, fmt.Errorf("Keepit has no role %s; it has %s", problem.Quoted(typed), strings.Join(shown, ", "))
}

// SpellAll is Spell for a list, from which it drops repeats.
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
