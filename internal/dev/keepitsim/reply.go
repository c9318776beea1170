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
	mediaXML  = "application/xml"
	mediaText = "text/plain"

	// A document has a declaration, a closing comment and no charset, as Keepit's may.
	prologue = `<?xml version="1.0"?>` + "\n"
	epilogue = "\n<!-- simulated -->\n"
)

type reply struct {
	status            int
	contentType, body string
	retryAfter, acl   string
	date              time.Time
	// render, if set, makes the body once the simulator is unlocked.
	render func() string
}

func (r reply) header() http.Header {
	header := http.Header{"Date": {r.date.Format(http.TimeFormat)}}
	optional := map[string]string{"Content-Type": r.contentType, "Retry-After": r.retryAfter, ACLHeader: r.acl}
	for name, value := range optional {
		if value != "" {
			header.Set(name, value)
		}
	}
	return header
}

func document(status int, root string) reply {
	return reply{status: status, contentType: mediaXML, body: prologue + root + epilogue}
}

func plainText(status int, text string) reply {
	return reply{status: status, contentType: mediaText, body: text}
}

func webPage(status int, page string) reply {
	return reply{status: status, contentType: "text/html", body: page}
}

func errorDocument(status int, code, description string) reply {
	return document(status, "<error>"+element("code", code)+element("description", description)+"</error>")
}

func element(name, text string) string {
	var out strings.Builder
	writeElement(&out, name, text)
	return out.String()
}

func writeElement(out *strings.Builder, name, text string) {
	out.WriteString("<" + name + ">")
	_ = xml.EscapeText(out, []byte(text)) // A Builder does not fail.
	out.WriteString("</" + name + ">")
}

func (s *Simulator) refuse(status int, reason string) reply {
	code := strings.ToUpper(strings.ReplaceAll(http.StatusText(status), " ", "_"))
	switch {
	case status == http.StatusUnauthorized:
		return plainText(status, reason)
	case s.switches.ErrorsUnder200 && status != http.StatusTooManyRequests && status < http.StatusInternalServerError:
		return errorDocument(http.StatusOK, code, reason)
	case s.switches.PlainTextErrors:
		return plainText(status, reason)
	}
	return errorDocument(status, code, reason)
}

// violation refuses a request that no correct client sends.
func (s *Simulator) violation(call Call, format string, args ...any) reply {
	reason := fmt.Sprintf(format, args...)
	s.violations = append(s.violations, call.method+" "+call.path+": "+reason)
	return s.refuse(http.StatusBadRequest, reason)
}
