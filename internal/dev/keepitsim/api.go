package keepitsim

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// ACLHeader is on every reply to a call that signed in, and names the caller's
// role. Keepit has no such header; it lets a person see what a token is.
const ACLHeader = "X-Simulator-Acl"

const (
	mediaXML = "application/xml"
	mediaV1  = "application/vnd.keepit.v1+xml"
	mediaV2  = "application/vnd.keepit.v2"
)

type reply struct {
	status            int
	contentType, body string
	retryAfter, acl   string
}

func (r reply) header() http.Header {
	header := http.Header{}
	for name, value := range map[string]string{"Content-Type": r.contentType, "Retry-After": r.retryAfter, ACLHeader: r.acl} {
		if value != "" {
			header.Set(name, value)
		}
	}
	return header
}

// document has a declaration, a closing comment and no charset, as Keepit's replies may.
func document(status int, root string) reply {
	return reply{status: status, contentType: mediaXML, body: `<?xml version="1.0"?>` + "\n" + root + "\n<!-- simulated -->\n"}
}

func element(name, text string) string {
	var out strings.Builder
	out.WriteString("<" + name + ">")
	_ = xml.EscapeText(&out, []byte(text)) // A Builder does not fail.
	out.WriteString("</" + name + ">")
	return out.String()
}

func (s *Simulator) refuse(status int, reason string) reply {
	if s.switches.PlainTextErrors {
		return reply{status: status, contentType: "text/plain", body: reason}
	}
	code := strings.ToUpper(strings.ReplaceAll(http.StatusText(status), " ", "_"))
	return document(status, "<error>"+element("code", code)+element("description", reason)+"</error>")
}

// violation refuses a request that no correct client sends.
func (s *Simulator) violation(call Call, format string, args ...any) reply {
	reason := fmt.Sprintf(format, args...)
	s.violations = append(s.violations, call.method+" "+call.path+": "+reason)
	return s.refuse(http.StatusBadRequest, reason)
}

type rateWindow struct {
	second time.Time
	calls  int
}

func (w *rateWindow) admits(limit int) bool {
	if second := now(); !second.Equal(w.second) {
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
		return s.violation(call, "there is no such call; in a name, all but letters, digits and -._~ must be percent-encoded")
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

func (s *Simulator) signIn(call Call) *entry {
	s.passwords[call.password] = true
	caller := s.holder(Credentials{call.User, call.password})
	if caller == nil {
		s.failedSignIns++
		s.failures[call.User]++
		return nil
	}
	delete(s.failures, call.User)
	if caller.SingleUse {
		s.remove(caller.Name)
	}
	return caller
}

func (s *Simulator) dispatch(call Call, caller *entry) reply {
	if accept, want := call.Header.Get("Accept"), acceptFor(call.Op); accept != want && (want != mediaXML || (accept != "" && accept != "*/*")) {
		return s.violation(call, "Accept must be %s", want)
	}
	reachable := call.Account == caller.Account || (caller.Account == s.account && s.accounts[call.Account])
	switch {
	case call.Op == OpWhoAmI:
		return document(http.StatusOK, "<user>"+element("id", caller.Account)+"</user>")
	case !reachable || !caller.managesTokens():
		return s.refuse(http.StatusForbidden, "Forbidden")
	case call.Op == OpCreate:
		return s.create(call, caller)
	case call.Op == OpUpdate:
		return s.update(call, caller)
	case call.Op == OpDelete:
		return s.delete(call)
	case call.Op == OpList:
		return s.list(call)
	default:
		return s.listRoles()
	}
}

func acceptFor(op Op) string {
	switch op {
	case OpCreate:
		return mediaV1
	case OpList:
		return mediaV2
	default:
		return mediaXML
	}
}
