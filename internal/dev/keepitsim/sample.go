package keepitsim

import (
	"fmt"
	"strings"
	"text/tabwriter"
)

// AddSamples adds subaccounts, connectors and API tokens for a person to try
// the engine on. It returns tables of them, with the login.
func (s *Simulator) AddSamples() string {
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		_, _ = fmt.Fprintln(table, "  "+strings.Join(cells, "\t")) // A Builder does not fail.
	}
	connect := func(id, label string, names ...string) string {
		for _, name := range names {
			s.AddConnector(id, name)
		}
		row(label, id, strings.Join(names, ", "))
		return id
	}
	customer := func(parent, company, domain string) string {
		return s.AddAccount(Account{
			Parent:   parent,
			Email:    "admin@" + domain,
			FullName: "Administrator",
			Company:  company,
		})
	}

	row("ACCOUNT", "ID", "CONNECTORS")
	connect(s.AccountID(), "Main account", "Microsoft 365", "Entra ID", "Salesforce")
	first := connect(customer("", "Customer A", "a.example"), "  Customer A", "Microsoft 365")
	second := connect(customer("", "Customer B", "b.example"), "  Customer B", "Microsoft 365", "Entra ID")
	connect(customer(second, "Branch of B", "branch.b.example"), "    Branch of B", "Microsoft 365")
	_ = table.Flush()
	out.WriteString("\n")

	row("TOKEN", "USERNAME", "PASSWORD", "ACL")
	row("Login", s.Login().Name, s.Login().Password, adminACL)
	for _, t := range []Token{
		{Descr: "For a static role", Name: "siem@example.com"},
		{Descr: "For a static role in Customer A", Name: "siem@a.example", Account: first},
	} {
		t = s.AddToken(t)
		row(t.Descr, t.Name, t.Password, t.ACL)
	}
	_ = table.Flush()
	return out.String()
}
