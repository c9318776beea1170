package keepitsim

import (
	"net/http"
	"regexp"
	"time"
)

type rateWindow struct {
	second time.Time
	calls  int
}

func (w *rateWindow) admits(limit int) bool {
	if second := time.Now().Truncate(time.Second); !second.Equal(w.second) {
		*w = rateWindow{second: second}
	}
	w.calls++
	return limit == 0 || w.calls <= limit
}

// handle answers a call as Keepit would, free of faults.
func (s *Simulator) handle(call Call) reply {
	s.mu.Lock()
	defer s.mu.Unlock()
	if call.Op == opUnknown {
		return s.violation(call,
			"there is no such call; in a name, all but letters, digits and -._~ must be percent-encoded")
	}
	if !s.window.admits(s.switches.RateLimit) {
		r := s.refuse(http.StatusTooManyRequests, "Too many requests")
		r.retryAfter = "1"
		return r
	}
	caller := s.signIn(call)
	switch {
	case caller == nil && s.switches.RejectWith403:
		return s.refuse(http.StatusForbidden, "Forbidden")
	case caller == nil:
		return s.refuse(http.StatusUnauthorized, "Unauthorized")
	}
	r := s.dispatch(call, caller)
	r.acl = caller.ACL
	return r
}

func (s *Simulator) dispatch(call Call, caller *entry) reply {
	version, known := versionOf(call.Header.Get("Accept"))
	need, guarded := needed[call.Op]
	if call.Op == OpList && caller.ACL == lowACL && !s.switches.AuditCannotListTokens {
		guarded = false
	}
	switch {
	case !known:
		return s.violation(call, "Accept must be %s or name a version, as application/vnd.keepit.v1+xml does", mediaXML)
	case call.Op == OpWhoAmI:
		return document(http.StatusOK, "<user>"+element("id", caller.home())+"</user>")
	case s.switches.DeletedAccountIs404 && s.isDeleted(call.Account):
		return s.refuse(http.StatusNotFound, "Not found")
	case !s.reaches(caller.home(), call.Account), guarded && !caller.has(need):
		return s.refuse(http.StatusForbidden, "Forbidden")
	}
	switch call.Op {
	case OpCreate:
		return s.create(call, caller, version)
	case OpUpdate:
		return s.update(call, caller)
	case OpDelete:
		return s.delete(call)
	case OpList:
		return s.list(call, version)
	case OpNameTaken:
		return s.nameTaken(call)
	case OpAccounts:
		return s.listAccounts(call, version)
	case OpConnectors:
		return s.listConnectors(call, caller)
	case OpGrant:
		return s.grant(call, caller)
	default:
		return s.listRoles(call, version)
	}
}

var versionedMedia = regexp.MustCompile(`^application/vnd\.keepit\.v(\d)(?:\+xml)?$`)

// versionOf returns the version of the API that an Accept header picks.
func versionOf(accept string) (version int, known bool) {
	if parts := versionedMedia.FindStringSubmatch(accept); parts != nil {
		return int(parts[1][0] - '0'), true
	}
	return 0, accept == "" || accept == "*/*" || accept == mediaXML
}
