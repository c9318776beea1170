package keepitsim

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// Switches answer what is unknown of Keepit. With none set, each answer is the
// friendliest one.
type Switches struct {
	OnlyLoginCreates           bool `help:"only a login may create tokens"`
	OnlyFirstGenerationCreates bool `help:"a token that an API token made may not create tokens"`
	IgnoreACL                  bool `help:"a new token has its creator's acl"`
	IgnoreLifetime             bool `help:"a create's lifetime is ignored"`
	IgnoreExpires              bool `help:"a create's expires is ignored"`
	IgnoreSingleUse            bool `help:"a create's singleuse is ignored"`
	ForcePrimary               bool `help:"every new token is primary"`
	NoAssignedCredentials      bool `help:"a create with aname and apass is refused"`
	EmailNamesOnly             bool `help:"an assigned name must look like an e-mail address"`
	NoSubaccountTokens         bool `help:"a create in a subaccount is refused"`
	MaxDescr                   int  `help:"descr is cut to this many bytes"`

	CascadeDelete          bool `help:"deleting a token deletes those that it made"`
	ChildEndsWithParent    bool `help:"a token ends when the one that made it expires"`
	DeleteMissesSecondary  bool `help:"deleting a secondary token is 404, and it stays"`
	DeleteMissesOddNames   bool `help:"deleting a name that needs escaping is 404, and it stays"`
	DeleteFailsAfterExpiry bool `help:"deleting an expired token is 400"`

	UpdateClearsLifetime  bool `help:"an update clears the limits that it leaves out"`
	UpdateIgnoresPassword bool `help:"a new password is acknowledged and ignored"`
	NoSelfUpdate          bool `help:"a token may not update itself"`
	NoUpdate              bool `help:"every update is refused"`

	ListHidesSecondary bool `help:"a listing has only logins"`
	ListHidesExpires   bool `help:"a listing has no expires"`
	ListHidesACL       bool `help:"a listing has no acl"`
	ListKeepsExpired   bool `help:"a listing has expired tokens too"`
	NoListing          bool `help:"listing tokens is 404"`
	NoRoleList         bool `help:"listing roles is 404"`

	RejectWith403   bool `help:"bad credentials get 403, not 401"`
	PlainTextErrors bool `help:"errors are plain text, not XML"`
	LockOutAfter    int  `help:"a name is locked for good after this many failed sign-ins in a row"`
	RateLimit       int  `help:"requests past this many in a second get 429"`
}

// Set turns on one switch, given as Name or Name=number in any letter case.
func (s *Switches) Set(text string) error {
	name, number, hasNumber := strings.Cut(text, "=")
	field := reflect.ValueOf(s).Elem().FieldByNameFunc(func(field string) bool { return strings.EqualFold(field, name) })
	switch {
	case !field.IsValid():
		return fmt.Errorf("there is no switch %q", name)
	case field.Kind() == reflect.Bool && hasNumber:
		return fmt.Errorf("the switch %s takes no value", name)
	case field.Kind() == reflect.Bool:
		field.SetBool(true)
		return nil
	}
	n, err := strconv.ParseInt(number, 10, 32)
	if err != nil || n < 1 {
		return fmt.Errorf("the switch %s takes a number from 1, as in %[1]s=5", name)
	}
	field.SetInt(n)
	return nil
}

// SwitchHelp describes every switch, one a line.
func SwitchHelp() string {
	var help strings.Builder
	for field := range reflect.TypeFor[Switches]().Fields() {
		name := field.Name
		if field.Type.Kind() == reflect.Int {
			name += "=N"
		}
		fmt.Fprintf(&help, "%-27s %s\n", name, field.Tag.Get("help"))
	}
	return help.String()
}
