package selftest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
)

// maxGranted bounds the connectors that a throwaway token is granted and the report names.
const maxGranted = 10

func (s *trial) connectorList(ctx context.Context) Outcome {
	var err error
	if s.connectors, err = s.Conn.Client.ListConnectors(ctx, s.Account); err != nil {
		return outcomeOf(err)
	}
	return passed("Keepit lists %d connectors", len(s.connectors))
}

// connectorAccess passes if a low-acl token can be had that sees the connectors.
func (s *trial) connectorAccess(ctx context.Context) Outcome {
	switch {
	case s.sample == nil:
		return noSample
	case s.outcomes["connector_list"].Result != Pass:
		return unclear("the connectors could not be listed")
	case len(s.connectors) == 0:
		return passed("the account has no connectors")
	}
	tried := s.connectors[:min(len(s.connectors), maxGranted)]
	open, closed, err := s.seenBySample(ctx, tried)
	if err != nil {
		return unclear("%s", err)
	}
	without := fmt.Sprintf("without a grant, a token with acl %s sees %s", s.acl, namesOf(open))
	if len(closed) == 0 {
		return passed("%s; no grant is needed", without)
	}
	if err := mint.GrantConnectors(ctx, s.Conn, s.sample, closed); err != nil {
		return outcomeOf(fmt.Errorf("%s; %w", without, err))
	}
	pace.Pause(ctx, s.lag)
	if open, closed, err = s.seenBySample(ctx, tried); err != nil {
		return unclear("%s; %s", without, err)
	}
	if len(closed) > 0 {
		return broken("%s; with one, %s, and still not %s", without, namesOf(open), namesOf(closed))
	}
	return passed("%s; with one, %s", without, namesOf(open))
}

func (s *trial) seenBySample(ctx context.Context, among []keepitapi.Connector) (open, closed []keepitapi.Connector, err error) {
	seen, err := s.Conn.Client.As(s.sample.Credentials()).ListConnectors(ctx, s.Account)
	if err != nil && !keepitapi.IsRefusal(err) {
		return nil, nil, err
	}
	for _, c := range among {
		if slices.ContainsFunc(seen, func(other keepitapi.Connector) bool { return other.GUID == c.GUID && other.Accessible }) {
			open = append(open, c)
		} else {
			closed = append(closed, c)
		}
	}
	return open, closed, nil
}

func namesOf(connectors []keepitapi.Connector) string {
	var names []string
	for _, c := range connectors {
		names = append(names, problem.Quoted(c.Name))
	}
	return cmp.Or(strings.Join(names, ", "), "no connector")
}
