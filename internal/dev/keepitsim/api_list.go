package keepitsim

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

func (s *Simulator) list(call Call, version int) reply {
	secondary := call.query.Get("secondary") == "1"
	switch {
	case secondary && version >= 4:
		return s.violation(call, "secondary tokens cannot be listed in version %d", version)
	case s.switches.NoListing:
		return s.refuse(http.StatusNotFound, "Not found")
	}
	held := s.accounts[call.Account].tokens
	secondary = secondary && !s.switches.ListHidesSecondary && !s.accounts[call.Account].listsLoginsOnly
	l := listing{switches: s.switches, now: s.exactNow(), version: version, entries: make([]entry, 0, len(held))}
	for _, e := range held {
		if (e.Primary || secondary) && !e.lagging() && !e.unlisted {
			l.entries = append(l.entries, *e)
		}
	}
	return reply{status: http.StatusOK, contentType: mediaXML, render: l.render}
}

// HideTokensIn has one account's listings show its logins only, or all again.
// An empty account stands for the main one.
func (s *Simulator) HideTokensIn(account string, hidden bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mustAccount(account).listsLoginsOnly = hidden
}

// HideToken has listings leave one token out, or show it again. It works as before.
func (s *Simulator) HideToken(name string, hidden bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.tokens[name]; e != nil {
		e.unlisted = hidden
	}
}

// listing is a copy of an account's tokens, so that writing a long one holds up no other call.
type listing struct {
	switches Switches
	now      time.Time
	version  int
	entries  []entry
}

func (l *listing) render() string {
	var out strings.Builder
	out.WriteString(prologue + "<tokens>")
	for i := range l.entries {
		if e := &l.entries[i]; l.switches.ListKeepsExpired || !e.endedAt(l.now, &l.switches) {
			l.write(&out, e)
		}
	}
	out.WriteString("</tokens>" + epilogue)
	return out.String()
}

func (l *listing) write(out *strings.Builder, e *entry) {
	sw := &l.switches
	acl := e.ACL
	eacl := e.Rights
	if sw.ListACLSuffix {
		acl += ":more"
	}
	if sw.OddEACL {
		eacl = inOddNotation(eacl)
	}
	if sw.ListEmptyEACL {
		eacl = ""
	}
	expires := e.Expires
	if e.listedAsEnded {
		expires = e.Created.Add(-time.Hour)
	}
	write := func(shown bool, name, text string) {
		if shown {
			writeElement(out, name, text)
		}
	}
	writeTime := func(shown bool, name string, t time.Time) {
		if shown && !t.IsZero() {
			writeElement(out, name, sw.timestamp(t))
		}
	}
	// Only from version 2 is a listing known to have roles, so no client may count on them before.
	showsACL := l.version >= 2 && !sw.ListHidesACL

	out.WriteString("\n<token>")
	write(true, "descr", e.Descr)
	write(true, "aname", e.Name)
	write(true, "guid", fmt.Sprintf("token-%06d", e.serial))
	writeTime(true, "created", e.Created)
	writeTime(!sw.ListHidesLastUse, "lastuse", e.lastUse)
	write(true, "primary", strconv.FormatBool(e.Primary))
	write(showsACL, "acl", acl)
	write(showsACL && !sw.ListHidesEACL, "eacl", eacl)
	write(!e.Primary, "primary_aname", e.owner)
	write(e.Lifetime != "", "lifetime", e.Lifetime)
	writeTime(!sw.ListHidesExpires, "expires", expires)
	out.WriteString("</token>")
}

func (s *Simulator) nameTaken(call Call) reply {
	name := call.query.Get("aname")
	switch {
	case name == "":
		return s.violation(call, "aname is required")
	case s.tokens[name] != nil:
		return reply{status: http.StatusConflict}
	}
	return reply{status: http.StatusAccepted}
}

func (s *Simulator) listRoles(call Call, version int) reply {
	switch {
	case s.switches.NoRoleList:
		return s.refuse(http.StatusNotFound, "Not found")
	case s.switches.RoleListRefusesV4 && version >= 4:
		return s.refuse(http.StatusBadRequest, "This version is not supported")
	}
	var out strings.Builder
	for _, role := range s.rolesIn(call.Account) {
		out.WriteString("\n<role>" + element("name", role.name))
		switch {
		case s.switches.RoleListHidesRights, version < 4:
		case s.switches.OddRoleRights:
			writeElement(&out, "acl", inOddNotation(role.rights))
		default:
			writeElement(&out, "acl", role.rights)
		}
		out.WriteString("</role>")
	}
	return document(http.StatusOK, "<roles>"+out.String()+"</roles>")
}
