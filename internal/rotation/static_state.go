package rotation

import (
	"sync"
	"sync/atomic"

	"vault-plugin-secrets-keepit/internal/pace"
)

// staticState is what memory holds of one static role.
type staticState struct {
	// Lock is held for every change of the role and every check of its password.
	pace.Lock
	rotations, signIns pace.Failures

	checks    atomic.Uint64 // how many sign-ins have begun
	lastCheck signInCheck
	// endCheckedAt is when Keepit was last asked for the token's expiry, in Unix seconds.
	endCheckedAt atomic.Int64
}

type staticStates struct {
	mu     sync.Mutex
	byName map[string]*staticState
}

func (s *staticStates) of(name string) *staticState {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil {
		s.byName = map[string]*staticState{}
	}
	if s.byName[name] == nil {
		s.byName[name] = &staticState{Lock: pace.NewLock()}
	}
	return s.byName[name]
}

func (s *staticStates) checksBegun(name string) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if state := s.byName[name]; state != nil {
		return state.checks.Load()
	}
	return 0
}
