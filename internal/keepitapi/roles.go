package keepitapi

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// Role is one of an account's Keepit roles.
type Role struct {
	Name string
	// Rights is nil if Keepit gives none, or gives them in an unknown notation.
	Rights Rights
}

// ListRoles returns the account's Keepit roles. Only version 4 is known to have
// their rights, so another is asked for only if that one is refused.
func (c Client) ListRoles(ctx context.Context, account string) (roles []Role, err error) {
	list := &call{
		name:    "roles",
		op:      "list roles",
		method:  http.MethodGet,
		account: account,
		path:    "/permissions/roles/",
		accept:  acceptV4,
		read: func(r io.Reader) (err error) {
			roles, err = readRoles(r)
			return err
		},
	}
	err = c.do(ctx, list)
	if IsRefusal(err) {
		list.accept = acceptXML
		err = c.do(ctx, list)
	}
	return roles, err
}

func readRoles(r io.Reader) (roles []Role, err error) {
	reply, err := readDocument[struct {
		Roles []struct {
			Name   string `xml:"name"`
			Rights string `xml:"acl"`
		} `xml:"role"`
	}](r, "roles")
	if err != nil {
		return nil, err
	}
	for _, role := range reply.Roles {
		if name := strings.TrimSpace(role.Name); name != "" {
			roles = append(roles, Role{Name: name, Rights: ParseRights(role.Rights)})
		}
	}
	if len(roles) == 0 {
		return nil, errors.New("the reply names no roles")
	}
	return roles, nil
}

// RoleOf returns the role in a listed acl, which may be Role:more.
func RoleOf(acl string) string {
	role, _, _ := strings.Cut(acl, ":")
	return strings.TrimSpace(role)
}

// Rights is a set of single rights, each a method's letter, a slash and an endpoint.
type Rights map[string]bool

var rightShape = regexp.MustCompile(`^([GODHPU]+)/(\S+)$`)

// ParseRights reads the notation of eacl, such as GO/Devices:P/Restore. It
// returns nil for empty text and for any other notation.
func ParseRights(text string) Rights {
	rights := Rights{}
	for part := range strings.SplitSeq(text, ":") {
		if part = strings.TrimSpace(part); part == "" {
			continue
		}
		m := rightShape.FindStringSubmatch(part)
		if m == nil {
			return nil
		}
		for _, letter := range m[1] {
			rights[string(letter)+"/"+m[2]] = true
		}
	}
	if len(rights) == 0 {
		return nil
	}
	return rights
}

// Beyond returns the rights that allowed lacks, sorted.
func (r Rights) Beyond(allowed Rights) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r)), func(right string) bool { return allowed[right] })
}
