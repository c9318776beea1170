package keepitsim

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// fixedACLs are the roles whose access to connectors cannot be changed.
var fixedACLs = []string{adminACL, "ComplianceAdmin", "SsoAdmin", lowACL}

// connector is one backed-up service. Keepit's API calls it a device.
type connector struct {
	guid, name string
	// deadline is set once it is marked for deletion.
	deadline time.Time
	// closed is set if no token can reach it.
	closed bool
}

// AddConnector adds a connector that is closed to the lower roles. An empty
// account stands for the main one. It panics if the account is unknown.
func (s *Simulator) AddConnector(account, name string) (guid string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.mustAccount(account)
	guid = s.newID()
	a.connectors = append(a.connectors, &connector{guid: guid, name: name})
	return guid
}

// RemoveConnector marks a connector for deletion. Only a listing with all=1 still has it.
func (s *Simulator) RemoveConnector(account, guid string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.mustAccount(account).connector(guid); c != nil {
		c.deadline = s.now().AddDate(0, 0, 30)
	}
}

// CloseConnector makes a connector inaccessible to every token, the root included.
func (s *Simulator) CloseConnector(account, guid string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.mustAccount(account).connector(guid); c != nil {
		c.closed = true
	}
}

// Sees returns the sorted names of the connectors that a token can reach in its own account.
func (s *Simulator) Sees(tokenName string) (names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.working(tokenName)
	if e == nil {
		return nil
	}
	for _, c := range s.accounts[e.Account].connectors {
		if c.deadline.IsZero() && s.sees(e, c) {
			names = append(names, c.name)
		}
	}
	slices.Sort(names)
	return names
}

func (a *account) connector(guid string) *connector {
	for _, c := range a.connectors {
		if c.guid == guid && c.deadline.IsZero() {
			return c
		}
	}
	return nil
}

func (s *Simulator) sees(e *entry, c *connector) bool {
	if c.closed {
		return false
	}
	if e.has(everyConnector) || slices.Contains(e.granted, c) || (s.switches.AuditSeesConnectors && e.ACL == lowACL) {
		return true
	}
	owner := s.tokens[e.owner]
	return s.switches.TokensInheritConnectors && !e.Primary && owner != nil && owner.Primary && s.sees(owner, c)
}

func (s *Simulator) listConnectors(call Call, caller *entry) reply {
	if s.switches.NoConnectorList {
		return s.refuse(http.StatusNotFound, "Not found")
	}
	var out strings.Builder
	for _, c := range s.accounts[call.Account].connectors {
		open := s.sees(caller, c)
		removed := !c.deadline.IsZero()
		if (!open && s.switches.HideClosedConnectors) || (removed && call.query.Get("all") != "1") {
			continue
		}
		out.WriteString("\n<cloud>")
		writeElement(&out, "guid", c.guid)
		writeElement(&out, "name", c.name)
		writeElement(&out, "type", "o365-admin")
		writeElement(&out, "accessible", strconv.FormatBool(open))
		if removed {
			writeElement(&out, "deletion-deadline", s.switches.timestamp(c.deadline))
		}
		out.WriteString("</cloud>")
	}
	return document(http.StatusOK, "<devices>"+out.String()+"</devices>")
}

func (s *Simulator) grant(call Call, caller *entry) reply {
	asked, err := readElements(call, "member", "aname")
	c := s.accounts[call.Account].connector(call.Connector)
	member := s.changeable(call.Account, asked["aname"])
	switch {
	case err != nil:
		return s.violation(call, "%s", err)
	case asked["aname"] == "":
		return s.violation(call, "<aname> is required")
	case c == nil:
		return s.refuse(http.StatusNotFound, "There is no such connector")
	case !s.sees(caller, c):
		return s.refuse(http.StatusForbidden, "Forbidden")
	case member == nil:
		return s.refuse(http.StatusNotFound, "There is no such token")
	case !member.Primary && s.switches.NoGrantToTokens:
		return s.refuse(http.StatusBadRequest, "Only a login can be given access")
	case s.switches.NoGrantToFixedACLs && slices.Contains(fixedACLs, member.ACL):
		return s.refuse(http.StatusBadRequest, "Access cannot be changed for this role")
	}
	if !slices.Contains(member.granted, c) {
		member.granted = append(member.granted, c)
	}
	return reply{status: http.StatusOK}
}
