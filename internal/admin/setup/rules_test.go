package setup

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

func giving[T any](fields ...string) store.Edit[T] {
	return store.Edit[T]{
		Gives:    func(field string) bool { return slices.Contains(fields, field) },
		Warnings: new(problem.Warnings),
	}
}

// rotatedConfig was written as first/first-password, which Vault has replaced by root/present.
func rotatedConfig() store.Config {
	c := store.Config{Host: "https://a.test", Username: "first", AccountID: "found"}
	c.Password = "first-password"
	c.Retire(time.Now())
	c.Username = "root"
	c.ManagedPassword = store.ManagedPassword{Password: "present", Pending: "pending", LastRotation: time.Now()}
	c.Root.AccountID = "found"
	return c
}

func TestAPasswordThatVaultRotatedAwayIsIgnoredUnlessForced(t *testing.T) {
	for name, c := range map[string]struct {
		username, password string
		force, moves       bool
		// kept is the password that the write goes on with, and empty if it is refused.
		kept string
	}{
		"the present one":          {username: "root", password: "present", kept: "present"},
		"a new one":                {username: "first", password: "new", kept: "new"},
		"the first, with its name": {username: "first", password: "first-password", kept: "present"},
		"with the present name":    {username: "root", password: "first-password", kept: "present"},
		"with another name":        {username: "other", password: "first-password", kept: "first-password"},
		"with force":               {username: "first", password: "first-password", force: true, kept: "first-password"},
		"for another host":         {username: "first", password: "first-password", moves: true},
	} {
		old := rotatedConfig()
		next := Change{Config: old, Force: c.force}
		next.Username, next.Password = c.username, c.password
		if c.moves {
			next.Host = "https://b.test"
		}
		err := ignoreRetired(&next, &old, new(problem.Warnings))
		if c.kept == "" {
			require.ErrorContains(t, err, "force=true", name)
			continue
		}
		require.NoError(t, err, name)
		require.Equal(t, c.kept, next.Password, name)
		require.Equal(t, c.kept != c.password, next.givesRetired, name)
	}
}

func TestNewCredentialsClearOnlyWhatWasKnownOfTheOldOnes(t *testing.T) {
	for name, c := range map[string]struct {
		edit             func(*Change)
		gives            string
		isNew            bool
		pending, account string
	}{
		"the same":            {edit: func(*Change) {}, pending: "pending", account: "found"},
		"another password":    {edit: func(c *Change) { c.Password = "new" }, isNew: true, pending: "pending", account: "found"},
		"another name":        {edit: func(c *Change) { c.Username = "other" }, isNew: true},
		"with an account":     {edit: func(c *Change) { c.Username = "other" }, gives: "account_id", isNew: true, account: "found"},
		"unchecked":           {edit: func(c *Change) { c.Username, c.Verify = "other", false }, isNew: true, account: "found"},
		"unchecked elsewhere": {edit: func(c *Change) { c.Host, c.Verify = "https://b.test", false }, isNew: true},
	} {
		old := rotatedConfig()
		next := Change{Config: old, Verify: true}
		c.edit(&next)
		edit := giving[Change](c.gives)
		require.Equal(t, c.isNew, adoptCredentials(&next, &old, edit), name)
		require.Equal(t, []string{c.pending, c.account}, []string{next.Pending, next.AccountID}, name)
		require.Equal(t, c.isNew, next.LastRotation.IsZero(), name)
		require.Equal(t, c.pending == "", len(*edit.Warnings) > 0, "%s: a root that is left behind is named", name)
	}
}

func TestARolesAccounts(t *testing.T) {
	for name, c := range map[string]struct {
		role             store.Role
		gives            []string
		kept             []string
		mistake, warning string
	}{
		"none":              {},
		"required, of none": {role: store.Role{AccountRequired: true}, mistake: "would issue nothing"},
		"repeats":           {role: store.Role{AllowedAccounts: []string{"a", "b", "a"}}, kept: []string{"a", "b"}},
		"letter case":       {role: store.Role{AllowedAccounts: []string{"a", "A"}}, kept: []string{"a"}, mistake: "letter case"},
		"the own account stays open": {
			role: store.Role{AllowedAccounts: []string{"*"}}, gives: []string{"allowed_account_ids"},
			kept: []string{"*"}, warning: "account_required=true",
		},
		"on purpose": {
			role: store.Role{AllowedAccounts: []string{"*"}}, gives: []string{"allowed_account_ids", "account_required"},
			kept: []string{"*"},
		},
	} {
		w := &roleWrite{Edit: giving[store.Role](c.gives...), role: &c.role}
		w.checkAccounts()
		require.Equal(t, c.kept, c.role.AllowedAccounts, name)
		if c.mistake == "" {
			require.NoError(t, w.wrong.Err(), name)
		} else {
			require.ErrorContains(t, w.wrong.Err(), c.mistake, name)
		}
		require.Equal(t, c.warning != "", len(*w.Warnings) > 0, name)
		require.Contains(t, strings.Join(*w.Warnings, ""), c.warning, name)
	}
}

// answer returns the error that Keepit's client gives for a delete when every call gets this status.
func answer(t *testing.T, status int) error {
	t.Helper()
	sim := keepitsim.New(keepitsim.Options{Seed: 1})
	sim.Inject(func(keepitsim.Call) keepitsim.Fault { return keepitsim.Fault{Kind: keepitsim.Status, Status: status} })
	settings := keepitapi.Settings{BaseURL: "https://keepit.test", HTTP: sim.Transport(), Timeout: time.Minute}
	client := keepitapi.NewTransport(settings).Client(keepitapi.Credentials{Username: "n", Password: "p"})
	err := client.Once().DeleteToken(t.Context(), sim.AccountID(), "n")
	require.Error(t, err)
	return err
}

func TestOnlyKeepitsWordOrAListingShowsTheRootDeleted(t *testing.T) {
	rejected, refused := answer(t, http.StatusUnauthorized), answer(t, http.StatusNotFound)
	lost, heldBack := answer(t, http.StatusBadGateway), keepitapi.SignInHeldBack("a reason")
	for name, c := range map[string]struct {
		rootDeletion
		want rootOutcome
	}{
		"done, then rejected":            {rootDeletion{listErr: rejected}, rootGone},
		"done, and no listing":           {rootDeletion{listErr: errors.New("none")}, rootGone},
		"done, and still listed":         {rootDeletion{isListed: true}, rootKept},
		"refused, and not listed":        {rootDeletion{deleteErr: refused}, rootGone},
		"refused, and listed":            {rootDeletion{deleteErr: refused, isListed: true}, rootKept},
		"refused, then rejected":         {rootDeletion{deleteErr: refused, listErr: rejected}, rootUntouched},
		"lost, and not listed":           {rootDeletion{deleteErr: lost}, rootGone},
		"lost, and listed":               {rootDeletion{deleteErr: lost, isListed: true}, rootUnknown},
		"lost, and no listing":           {rootDeletion{deleteErr: lost, listErr: lost}, rootUnknown},
		"lost, then rejected":            {rootDeletion{deleteErr: lost, listErr: rejected}, rootUnconfirmed},
		"rejected":                       {rootDeletion{deleteErr: rejected}, rootUntouched},
		"held back":                      {rootDeletion{deleteErr: heldBack}, rootUntouched},
		"rejected after an earlier one":  {rootDeletion{wasSent: true, deleteErr: rejected}, rootUnconfirmed},
		"held back after an earlier one": {rootDeletion{wasSent: true, deleteErr: heldBack}, rootUnknown},
	} {
		require.Equal(t, c.want, c.outcome(), name)
	}
}
