package keepitsim

import (
	"io"
	"net/http"
	"net/url"
	"regexp"
)

// Op is a kind of call.
type Op string

// The calls of Keepit's token API.
const (
	OpWhoAmI Op = "whoami"
	OpCreate Op = "create"
	OpList   Op = "list"
	OpUpdate Op = "update"
	OpDelete Op = "delete"
	OpRoles  Op = "roles"

	OpNameTaken  Op = "name-taken"
	OpAccounts   Op = "accounts"
	OpConnectors Op = "connectors"
	OpGrant      Op = "grant"

	opUnknown Op = "unknown"
)

// Ops returns every kind of call.
func Ops() []Op {
	return []Op{OpWhoAmI, OpCreate, OpList, OpUpdate, OpDelete, OpRoles, OpNameTaken, OpAccounts, OpConnectors, OpGrant}
}

// Call is one request.
type Call struct {
	Op        Op
	N         int    // its number among calls of its kind, from 1
	User      string // the name that signs it
	Account   string // in the path
	Name      string // of the token in the path
	Connector string // the guid in the path
	Proto     string // such as HTTP/2.0
	Body      string
	Header    http.Header

	password     string
	method, path string
	query        url.Values
}

const maxRequest = 64 << 10

// Names in a path must have every byte escaped but letters, digits and -._~.
var routes = []struct {
	op     Op
	method string
	path   *regexp.Regexp
}{
	{OpCreate, http.MethodPost, regexp.MustCompile(`^/users/([\w-]+)/tokens/$()`)},
	{OpDelete, http.MethodDelete, regexp.MustCompile(`^/users/([\w-]+)/tokens/((?:[\w.~-]|%[0-9A-Fa-f]{2})+)$`)},
	{OpUpdate, http.MethodPut, regexp.MustCompile(`^/users/([\w-]+)/tokens/((?:[\w.~-]|%[0-9A-Fa-f]{2})+)$`)},
	{OpWhoAmI, http.MethodGet, regexp.MustCompile(`^/users/$()()`)},
	{OpList, http.MethodGet, regexp.MustCompile(`^/users/([\w-]+)/tokens/?$()`)},
	{OpRoles, http.MethodGet, regexp.MustCompile(`^/users/([\w-]+)/permissions/roles/$()`)},
	{OpNameTaken, http.MethodHead, regexp.MustCompile(`^/users/([\w-]+)/tokens/?$()`)},
	{OpAccounts, http.MethodGet, regexp.MustCompile(`^/users/([\w-]+)/users/?$()`)},
	{OpConnectors, http.MethodGet, regexp.MustCompile(`^/users/([\w-]+)/devices/?$()`)},
	{OpGrant, http.MethodPost, regexp.MustCompile(`^/users/([\w-]+)/devices/([\w-]+)/access_list$`)},
}

func readCall(req *http.Request) (Call, error) {
	call := Call{
		Op:     opUnknown,
		Proto:  req.Proto,
		Header: req.Header,
		method: req.Method,
		path:   req.URL.EscapedPath(),
		query:  req.URL.Query(),
	}
	call.User, call.password, _ = req.BasicAuth()
	if req.Body != nil {
		body, err := io.ReadAll(io.LimitReader(req.Body, maxRequest))
		if err != nil {
			return call, err
		}
		call.Body = string(body)
	}
	for _, route := range routes {
		if route.method != req.Method {
			continue
		}
		if parts := route.path.FindStringSubmatch(call.path); parts != nil {
			name, err := url.PathUnescape(parts[2])
			if route.op == OpGrant {
				call.Connector = name
				name = ""
			}
			if name != "." && name != ".." {
				call.Op = route.op
				call.Account = parts[1]
				call.Name = name
			}
			return call, err
		}
	}
	return call, nil
}
