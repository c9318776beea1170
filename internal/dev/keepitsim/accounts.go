package keepitsim

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Account describes a subaccount.
type Account struct {
	// Parent is an account's id. Empty stands for the main account.
	Parent                   string
	Email, FullName, Company string
}

// account holds its own tokens, so that a listing costs nothing for those of others.
type account struct {
	Account
	id         string
	created    time.Time
	children   []*account
	tokens     map[string]*entry
	connectors []*connector
	deleted    bool
	// listsLoginsOnly and fault are this account's alone.
	listsLoginsOnly bool
	fault           Fault
}

// AddAccount returns the id of a new subaccount. It panics if the parent is unknown.
func (s *Simulator) AddAccount(a Account) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	parent := s.mustAccount(a.Parent)
	a.Parent = parent.id
	id := s.newID()
	// One id in Keepit's documents has a shorter group, so no client may count on the length.
	if len(s.accounts)%4 == 3 {
		id = id[:len(id)-1]
	}
	parent.children = append(parent.children, s.openAccount(id, a))
	return id
}

// AddSubaccount returns the id of a new, nameless child of the main account.
func (s *Simulator) AddSubaccount() string { return s.AddAccount(Account{}) }

// MoveAway gives a subaccount, with all that is in and below it, to another
// partner. Its tokens go on working, and the main account's no longer reach it.
func (s *Simulator) MoveAway(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.detach(s.mustAccount(id))
}

// DeleteAccount deletes a subaccount with its tokens and all accounts below it.
// A call in any of them is then 403, or 404 under DeletedAccountIs404.
func (s *Simulator) DeleteAccount(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.deleteAccount(s.mustAccount(id))
}

func (s *Simulator) deleteAccount(a *account) {
	for _, child := range slices.Clone(a.children) {
		s.deleteAccount(child)
	}
	for name := range a.tokens {
		s.remove(name)
	}
	s.detach(a)
	a.deleted = true
}

func (s *Simulator) isDeleted(id string) bool {
	a := s.accounts[id]
	return a != nil && a.deleted
}

// detach takes an account from its parent.
func (s *Simulator) detach(a *account) {
	if parent := s.accounts[a.Parent]; parent != nil {
		parent.children = slices.DeleteFunc(parent.children, func(child *account) bool { return child == a })
	}
	a.Parent = ""
}

func (s *Simulator) openAccount(id string, a Account) *account {
	s.accounts[id] = &account{Account: a, id: id, created: s.now(), tokens: map[string]*entry{}}
	return s.accounts[id]
}

func (s *Simulator) mustAccount(id string) *account {
	a := s.accounts[cmp.Or(id, s.account)]
	if a == nil {
		panic(fmt.Sprintf("keepitsim: there is no account %q", id))
	}
	return a
}

// reaches reports whether target is the account from, or descends from it.
func (s *Simulator) reaches(from, target string) bool {
	for a := s.accounts[target]; a != nil && !a.deleted; a = s.accounts[a.Parent] {
		if a.id == from {
			return true
		}
	}
	return false
}

func (s *Simulator) listAccounts(call Call, version int) reply {
	switch childless := len(s.accounts[call.Account].children) == 0; {
	case s.switches.NoSubaccountList:
		return s.refuse(http.StatusForbidden, "Forbidden")
	case childless && s.switches.ChildlessIsEmpty:
		return reply{status: http.StatusOK}
	case childless && s.switches.ChildlessIs404:
		return s.refuse(http.StatusNotFound, "Not found")
	}
	var out strings.Builder
	for _, a := range s.accounts[call.Account].children {
		if version == 0 {
			writeElement(&out, "id", a.id)
			continue
		}
		out.WriteString("\n<user>")
		writeElement(&out, "id", a.id)
		writeElement(&out, "created", s.switches.timestamp(a.created))
		writeElement(&out, "parent_id", a.Parent)
		writeElement(&out, "email", a.Email)
		writeElement(&out, "full_name", a.FullName)
		writeElement(&out, "company_name", a.Company)
		out.WriteString("</user>")
	}
	return document(http.StatusOK, "<users>"+out.String()+"</users>")
}
