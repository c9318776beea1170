package keepitsim

import (
	"net/http"
	"strconv"
	"strings"
)

func (s *Simulator) list(call Call) reply {
	if s.switches.NoListing {
		return s.refuse(http.StatusNotFound, "Not found")
	}
	secondary := call.query.Get("secondary") == "1" && !s.switches.ListHidesSecondary
	var out strings.Builder
	out.WriteString("<tokens>")
	for name, e := range s.tokens {
		if e.Account == call.Account && (e.Primary || secondary) && (s.switches.ListKeepsExpired || s.working(name) != nil) {
			s.writeToken(&out, e.Token)
		}
	}
	out.WriteString("</tokens>")
	return document(http.StatusOK, out.String())
}

func (s *Simulator) writeToken(out *strings.Builder, t Token) {
	out.WriteString("\n<token>")
	write := func(shown bool, name, text string) {
		if shown {
			out.WriteString(element(name, text))
		}
	}
	write(true, "descr", t.Descr)
	write(true, "aname", t.Name)
	write(true, "created", t.Created.UTC().Format(timeLayout))
	write(true, "primary", strconv.FormatBool(t.Primary))
	write(!s.switches.ListHidesACL, "acl", t.ACL)
	write(!s.switches.ListHidesACL, "eacl", t.ACL)
	write(!t.Primary, "primary_aname", s.login.Name)
	write(t.Lifetime != "", "lifetime", t.Lifetime)
	write(!t.Expires.IsZero() && !s.switches.ListHidesExpires, "expires", t.Expires.UTC().Format(timeLayout))
	out.WriteString("</token>")
}

func (s *Simulator) listRoles() reply {
	if s.switches.NoRoleList {
		return s.refuse(http.StatusNotFound, "Not found")
	}
	var out strings.Builder
	for _, role := range s.roles {
		out.WriteString("<role>" + element("name", role) + element("acl", role) + "</role>")
	}
	return document(http.StatusOK, "<roles>"+out.String()+"</roles>")
}
