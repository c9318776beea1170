package keepitsim

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// Switches answer what is unknown of Keepit. With none set, each answer is the
// friendliest one.
type Switches struct {
	OnlyLoginCreates           bool `help:"only a login may create tokens"`
	OnlyFirstGenerationCreates bool `help:"a token that an API token made may not create tokens"`
	RefuseWith401              bool `help:"the two refusals above are 401, not 403"`
	RightsOfCreator            bool `help:"a new token has the acl asked for, but its creator's rights in effect"`
	IgnoreACL                  bool `help:"a new token has its creator's acl"`
	IgnoreLifetime             bool `help:"a create's lifetime is ignored"`
	IgnoreExpires              bool `help:"a create's expires is ignored"`
	IgnoreSingleUse            bool `help:"a create's singleuse is ignored"`
	ForcePrimary               bool `help:"every new token is primary"`
	NoAssignedCredentials      bool `help:"a create with aname and apass is refused"`
	EmailNamesOnly             bool `help:"an assigned name must look like an e-mail address"`
	NoSubaccountTokens         bool `help:"a create in a subaccount is refused"`
	RefuseDescrOver            int  `help:"a create with a descr of more bytes is refused"`
	MaxDescr                   int  `help:"descr is cut to this many bytes"`

	PartnerRoot           bool `help:"from the start, the login and the root have the role PartnerParent"`
	PartnerRolesOnly      bool `help:"a partner's own account lacks the eight ordinary roles"`
	TokensSignInToCreator bool `help:"a token made in a subaccount signs in to its creator's account"`
	DeletedAccountIs404   bool `help:"a call in a deleted account is 404, not 403"`

	RememberSignIns    time.Duration `help:"credentials that signed in work this long, even if deleted or changed"`
	RememberPastLimits bool          `help:"a remembered sign-in also outlasts an expiry and a single use"`

	CascadeDelete          bool `help:"deleting a token deletes those that it made"`
	ChildEndsWithParent    bool `help:"a token ends when the one that made it expires"`
	DeleteMissesSecondary  bool `help:"deleting a secondary token is 404, and it stays"`
	DeleteMissesOddNames   bool `help:"deleting a name that needs escaping is 404, and it stays"`
	DeleteFailsAfterExpiry bool `help:"deleting an expired token is 400"`
	DeleteGoneIs400        bool `help:"deleting an expired or unknown token is 400"`

	Lag time.Duration `help:"a new token or password is unknown to sign-ins, listings and deletes for this long"`

	LagHitsChanges  bool          `help:"during the lag, a new token is unknown to updates and grants too"`
	ClockAhead      time.Duration `help:"Keepit's clock is this far ahead"`
	ClockBehind     time.Duration `help:"Keepit's clock is this far behind"`
	SlidingLifetime bool          `help:"a lifetime counts from the last use"`
	LifetimeWins    bool          `help:"a token with both limits ends by its lifetime alone"`
	ExpiresWins     bool          `help:"a token with both limits ends by its expires alone"`
	FractionalTimes bool          `help:"times in replies have a fraction of a second"`

	UpdateClearsLifetime   bool `help:"an update clears the limits that it leaves out"`
	UpdateRestartsLifetime bool `help:"a lifetime counts from the last update"`
	UpdateIgnoresPassword  bool `help:"a new password is acknowledged and ignored"`
	NoSelfUpdate           bool `help:"a token may not update itself"`
	NoUpdate               bool `help:"every update is refused"`

	ListHidesSecondary    bool `help:"a listing has only logins"`
	ListHidesExpires      bool `help:"a listing has no expires"`
	ListHidesACL          bool `help:"a listing has neither acl nor eacl"`
	ListHidesEACL         bool `help:"a listing has no eacl"`
	ListEmptyEACL         bool `help:"a listing has an empty eacl, as Keepit's documented one does"`
	ListHidesLastUse      bool `help:"a listing has no lastuse"`
	ListACLSuffix         bool `help:"an acl is listed as Role:more, which no create or update takes"`
	OddEACL               bool `help:"eacl is in an unknown notation"`
	ListKeepsExpired      bool `help:"a listing has expired tokens too"`
	ListNewAsEnded        bool `help:"a new token is listed with an expires that has passed, and works"`
	AuditCannotListTokens bool `help:"a token with the role Audit may not list tokens"`
	NoListing             bool `help:"listing tokens is 404"`
	NoRoleList            bool `help:"listing roles is 404"`
	RoleListRefusesV4     bool `help:"listing roles in version 4, the only one with rights, is 400"`
	RoleListHidesRights   bool `help:"the list of roles has only names"`
	OddRoleRights         bool `help:"the list of roles has rights in an unknown notation"`
	NoSubaccountList      bool `help:"listing subaccounts is 403"`
	ChildlessIsEmpty      bool `help:"listing the subaccounts of an account that has none is 200 with no body"`
	ChildlessIs404        bool `help:"listing the subaccounts of an account that has none is 404"`

	TokensInheritConnectors bool `help:"a token sees the connectors that its login sees"`
	AuditSeesConnectors     bool `help:"every connector is open to the role Audit"`
	NoGrantToTokens         bool `help:"a connector can be granted to logins only"`
	NoGrantToFixedACLs      bool `help:"a grant to MasterAdmin, ComplianceAdmin, SsoAdmin or Audit is 400"`
	HideClosedConnectors    bool `help:"a closed connector is left out, not listed as inaccessible"`
	NoConnectorList         bool `help:"listing connectors is 404"`

	RejectWith403   bool `help:"bad credentials get 403, not 401"`
	PlainTextErrors bool `help:"errors are plain text, not XML"`
	ErrorsUnder200  bool `help:"refusals other than 401, 429 and 5xx are 200 with an <error>"`
	LockOutAfter    int  `help:"a name is locked for good after this many failed sign-ins in a row"`
	RateLimit       int  `help:"requests past this many in a second get 429"`
}

// Set turns on one switch, given as Name, Name=number or Name=duration in any letter case.
func (s *Switches) Set(text string) error {
	name, value, hasValue := strings.Cut(text, "=")
	isNamed := func(field string) bool { return strings.EqualFold(field, name) }
	field := reflect.ValueOf(s).Elem().FieldByNameFunc(isNamed)
	switch {
	case !field.IsValid():
		return fmt.Errorf("there is no switch %q", name)
	case field.Kind() == reflect.Bool && hasValue:
		return fmt.Errorf("the switch %s takes no value", name)
	case field.Kind() == reflect.Bool:
		field.SetBool(true)
		return nil
	case field.Type() == reflect.TypeFor[time.Duration]():
		d, err := time.ParseDuration(value)
		if err != nil || d <= 0 {
			return fmt.Errorf("the switch %s takes a duration above zero, as in %[1]s=3s", name)
		}
		field.SetInt(int64(d))
		return nil
	}
	n, err := strconv.ParseInt(value, 10, 32)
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
		switch field.Type {
		case reflect.TypeFor[int]():
			name += "=N"
		case reflect.TypeFor[time.Duration]():
			name += "=DURATION"
		}
		fmt.Fprintf(&help, "%-27s %s\n", name, field.Tag.Get("help"))
	}
	return help.String()
}
