package keepitsim

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

var (
	emailShape = regexp.MustCompile(`^[^@\s]+@[^@\s]+\.[^@\s]+$`)
	plainName  = regexp.MustCompile(`^[\w.~-]+$`)
)

func (s *Simulator) create(call Call, caller *entry, version int) reply {
	asked, err := readElements(call, "token",
		"descr", "acl", "primary", "lifetime", "expires", "singleuse", "sessionkey", "aname", "apass")
	assigned := asked["aname"] != "" && asked["apass"] != ""
	switch sw := s.switches; {
	case err != nil:
		return s.violation(call, "%s", err)
	case asked["descr"] == "":
		return s.violation(call, "<descr> is required")
	case assigned == asked.has("sessionkey") || (!assigned && (asked.has("aname") || asked.has("apass"))):
		return s.violation(call, "give either <sessionkey/>, or <aname> and <apass>")
	case !assigned && version == 0:
		return s.violation(call,
			"with <sessionkey/>, Accept must be application/vnd.keepit.v1+xml, or the credentials are lost")
	case asked.has("lifetime") && asked.has("expires"):
		return s.violation(call, "it is unknown which of <lifetime> and <expires> wins")
	case !caller.Primary && (sw.OnlyLoginCreates || (sw.OnlyFirstGenerationCreates && caller.generation > 1)):
		if sw.RefuseWith401 {
			return s.refuse(http.StatusUnauthorized, "Primary credentials required")
		}
		return s.refuse(http.StatusForbidden, "Primary credentials required")
	case sw.NoSubaccountTokens && call.Account != caller.Account:
		return s.refuse(http.StatusForbidden, "Forbidden")
	case assigned && (sw.NoAssignedCredentials || (sw.EmailNamesOnly && !emailShape.MatchString(asked["aname"]))):
		return s.refuse(http.StatusBadRequest, "This name cannot be assigned")
	case sw.RefuseDescrOver > 0 && len(asked["descr"]) > sw.RefuseDescrOver:
		return s.refuse(http.StatusBadRequest, "The description is too long")
	case s.tokens[asked["aname"]] != nil:
		return s.refuse(http.StatusConflict, "The name is taken")
	}
	acl := asked["acl"]
	if acl == "" {
		acl = cmp.Or(s.tokens[caller.loginName()], caller).ACL
	} else if refusal, refused := s.checkACL(call.Account, acl); refused {
		return refusal
	}
	made := s.add(s.switches.bend(caller, Token{
		Name:      asked["aname"],
		Password:  asked["apass"],
		Account:   call.Account,
		Descr:     asked["descr"],
		ACL:       acl,
		Parent:    caller.Name,
		Primary:   asked["primary"] == "true",
		SingleUse: asked["singleuse"] == "true",
		Lifetime:  asked["lifetime"],
		Expires:   asked.expires(),
	}))
	made.knownFrom = time.Now().Add(s.switches.Lag)
	made.listedAsEnded = s.switches.ListNewAsEnded
	if s.switches.TokensSignInToCreator && call.Account != caller.home() {
		made.signsInTo = caller.home()
	}
	if version == 0 {
		return reply{status: http.StatusCreated}
	}
	credentials := element("aname", made.Name) + element("apass", made.Password)
	return document(http.StatusCreated, "<credentials>"+credentials+"</credentials>")
}

func (s *Simulator) checkACL(account, acl string) (refusal reply, refused bool) {
	switch roles := s.rolesIn(account); {
	case indexOfRole(roles, acl) >= 0:
		return reply{}, false
	case slices.ContainsFunc(roles, func(r role) bool { return strings.EqualFold(r.name, acl) }):
		return s.refuse(http.StatusInternalServerError, "Internal error"), true
	}
	return s.refuse(http.StatusBadRequest, "There is no such role"), true
}

// bend returns the token that Keepit makes when it is asked for t.
func (s Switches) bend(creator *entry, t Token) Token {
	if s.IgnoreACL {
		t.ACL = creator.ACL
	}
	if s.IgnoreACL || s.RightsOfCreator {
		t.Rights = creator.Rights
	}
	if s.IgnoreLifetime {
		t.Lifetime = ""
	}
	if s.IgnoreExpires {
		t.Expires = time.Time{}
	}
	if s.MaxDescr > 0 && len(t.Descr) > s.MaxDescr {
		t.Descr = strings.ToValidUTF8(t.Descr[:s.MaxDescr], "")
	}
	t.SingleUse = t.SingleUse && !s.IgnoreSingleUse
	t.Primary = t.Primary || s.ForcePrimary
	return t
}

func (s *Simulator) update(call Call, caller *entry) reply {
	asked, err := readElements(call, "token_update", "apass", "descr", "lifetime", "expires", "acl", "aname")
	target := s.changeable(call.Account, call.Name)
	name := cmp.Or(asked["aname"], call.Name)
	switch {
	case err != nil:
		return s.violation(call, "%s", err)
	case s.switches.NoUpdate:
		return s.refuse(http.StatusMethodNotAllowed, "Tokens cannot be updated")
	case target == nil:
		return s.refuse(http.StatusNotFound, "There is no such token")
	case s.switches.NoSelfUpdate && target == caller:
		return s.refuse(http.StatusForbidden, "Forbidden")
	case name != target.Name && s.tokens[name] != nil:
		return s.refuse(http.StatusConflict, "The name is taken")
	}
	if acl := asked["acl"]; acl != "" {
		if refusal, refused := s.checkACL(call.Account, acl); refused {
			return refusal
		}
		if acl != target.ACL && !s.switches.RightsOfCreator {
			target.Rights = s.rightsOf(acl)
		}
		target.ACL = acl
	}
	s.applyUpdate(target, asked)
	if name != target.Name {
		s.rename(target, name)
	}
	return plainText(http.StatusOK, "Successfully updated access token.")
}

func (s *Simulator) applyUpdate(target *entry, asked elements) {
	target.Descr = cmp.Or(asked["descr"], target.Descr)
	target.updated = s.now()
	if asked.has("lifetime") || s.switches.UpdateClearsLifetime {
		target.Lifetime = asked["lifetime"]
	}
	if asked.has("expires") || s.switches.UpdateClearsLifetime {
		target.Expires = asked.expires()
	}
	s.passwords[asked["apass"]] = true
	if asked["apass"] != "" {
		s.newPasswords[target.Name] = append(s.newPasswords[target.Name], time.Now())
	}
	if asked["apass"] != "" && !s.switches.UpdateIgnoresPassword {
		target.changePassword(asked["apass"], s.switches.Lag)
	}
}

func (s *Simulator) delete(call Call) reply {
	target := s.accounts[call.Account].tokens[call.Name]
	sw := &s.switches
	unknown := target == nil || target.lagging()
	switch {
	case unknown && sw.DeleteGoneIs400:
		return s.refuse(http.StatusBadRequest, "The token is not valid")
	case unknown,
		sw.DeleteMissesSecondary && !target.Primary,
		sw.DeleteMissesOddNames && !plainName.MatchString(call.Name):
		return s.refuse(http.StatusNotFound, "There is no such token")
	case s.working(call.Name) == nil && sw.DeleteGoneIs400:
		return s.refuse(http.StatusBadRequest, "The token is not valid")
	case s.working(call.Name) == nil && sw.DeleteFailsAfterExpiry:
		return s.refuse(http.StatusBadRequest, "The token has expired")
	}
	s.remove(call.Name)
	// Keepit documents the words for an update. These are the same, with another verb.
	return plainText(http.StatusOK, "Successfully deleted access token.")
}
