package keepitsim

import (
	"fmt"
	"hash/fnv"
	"slices"
	"strings"
)

const (
	adminACL = "MasterAdmin"
	lowACL   = "Audit"
)

// The roles that a provider's own credentials have.
const (
	PartnerParent = "PartnerParent"
	MSPPartner    = "MSPPartner"
)

// Rights are in Keepit's notation: letters for GET, OPTIONS, DELETE, HEAD, POST
// and PUT (GODHPU), a slash and an endpoint, joined by colons. The endpoints'
// names are the simulator's own.
const (
	basicRights   = "G/User"
	supportRights = basicRights + ":G/Devices:G/Snapshots:GP/Restore"
	adminRights   = "GOHU/User:GODHPU/Users:GODHPU/Tokens:GOH/Roles:GODHPU/Devices:G/AllDevices:GODHPU/AccessList:" +
		"GOH/Snapshots:GOH/Download:GODHPU/Shares:GODHPU/Restore:GODHPU/Overwrite:" +
		"GOH/AuditLog:GODHPU/Compliance:GODHPU/Sso"
	partnerRights = adminRights + ":GODHPU/Customers"
)

type role struct{ name, rights string }

func ordinaryRoles() []role {
	return []role{
		{name: adminACL, rights: adminRights},
		{name: "BackupAdmin", rights: basicRights + ":GDPU/Devices:GDP/AccessList:" +
			"G/Snapshots:G/Download:GP/Shares:GP/Restore:P/Overwrite"},
		{name: "ComplianceAdmin", rights: basicRights + ":G/Devices:G/AllDevices:G/Snapshots:GDP/Compliance"},
		{name: "FullSupport", rights: supportRights + ":P/Overwrite:G/Download:GP/Shares"},
		{name: "StandardSupport", rights: supportRights + ":P/Overwrite"},
		{name: "LimitedSupport", rights: supportRights},
		{name: lowACL, rights: basicRights + ":G/Devices:G/AuditLog"},
		{name: "SsoAdmin", rights: basicRights + ":GDPU/Sso"},
	}
}

// MakePartner makes the main account a provider's. It gains the partners' roles,
// which no subaccount has, and its MasterAdmin tokens, such as the login and the
// root, get acl, which is PartnerParent or MSPPartner.
func (s *Simulator) MakePartner(acl string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.partnerRoles = []role{
		{name: PartnerParent, rights: partnerRights},
		{name: MSPPartner, rights: partnerRights},
		{name: "MSPSupport", rights: supportRights + ":G/Users"},
		{name: "ReadOnlyMSPPartner", rights: basicRights + ":G/Devices:G/Users"},
	}
	for _, e := range s.accounts[s.account].tokens {
		if e.ACL == adminACL {
			e.ACL = acl
			e.Rights = s.rightsOf(acl)
		}
	}
}

// rolesIn returns the roles that an account lists, and that its tokens may be given.
func (s *Simulator) rolesIn(account string) []role {
	switch {
	case account != s.account || s.partnerRoles == nil:
		return s.roles
	case s.switches.PartnerRolesOnly:
		return s.partnerRoles
	}
	return slices.Concat(s.partnerRoles, s.roles)
}

// AddRole adds a role to all accounts, or gives a role and its tokens other rights.
// The rights are joined by colons. With none, the role may only sign in.
func (s *Simulator) AddRole(name string, rights ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(rights) == 0 {
		rights = []string{basicRights}
	}
	before := s.rightsOf(name)
	added := role{name: name, rights: strings.Join(rights, ":")}
	if i := indexOfRole(s.roles, name); i >= 0 {
		s.roles[i] = added
	} else {
		s.roles = append(s.roles, added)
	}
	for _, e := range s.tokens {
		if e.ACL == name && e.Rights == before {
			e.Rights = added.rights
		}
	}
}

// RightsOf returns the rights that a token of this role gets.
func (s *Simulator) RightsOf(role string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rightsOf(role)
}

func indexOfRole(roles []role, name string) int {
	return slices.IndexFunc(roles, func(r role) bool { return r.name == name })
}

// rightsOf also answers for roles that the account lacks, as AddToken takes any.
func (s *Simulator) rightsOf(name string) string {
	if i := indexOfRole(s.roles, name); i >= 0 {
		return s.roles[i].rights
	}
	if i := indexOfRole(s.partnerRoles, name); i >= 0 {
		return s.partnerRoles[i].rights
	}
	if name == PartnerParent || name == MSPPartner {
		return adminRights
	}
	return basicRights
}

// right is one method at one endpoint.
type right struct{ letter, endpoint string }

var everyConnector = right{letter: "G", endpoint: "AllDevices"}

// needed has what each call takes. Any token may make the others.
var needed = map[Op]right{
	OpCreate:    {letter: "P", endpoint: "Tokens"},
	OpList:      {letter: "G", endpoint: "Tokens"},
	OpUpdate:    {letter: "U", endpoint: "Tokens"},
	OpDelete:    {letter: "D", endpoint: "Tokens"},
	OpNameTaken: {letter: "H", endpoint: "Tokens"},
	OpRoles:     {letter: "G", endpoint: "Roles"},
	OpAccounts:  {letter: "G", endpoint: "Users"},
	OpGrant:     {letter: "P", endpoint: "AccessList"},
}

func (t Token) has(r right) bool {
	for held := range strings.SplitSeq(t.Rights, ":") {
		letters, endpoint, _ := strings.Cut(held, "/")
		if endpoint == r.endpoint && strings.Contains(letters, r.letter) {
			return true
		}
	}
	return false
}

// inOddNotation is equal for equal rights, and tells nothing else.
func inOddNotation(rights string) string {
	sum := fnv.New64a()
	_, _ = sum.Write([]byte(rights)) // A hash does not fail.
	return fmt.Sprintf("mask=%016x", sum.Sum64())
}
