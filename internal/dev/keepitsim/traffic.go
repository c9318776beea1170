package keepitsim

import (
	"maps"
	"slices"
)

// traffic is what the simulator has seen. Simulator.mu guards it.
type traffic struct {
	calls         map[Op]int
	failedSignIns int
	failedByName  map[string]int
	connections   int
	passwords     map[string]bool
	violations    []string
	observer      func(Call)
}

// Observe has see called before each call is handled. It may use the simulator.
func (s *Simulator) Observe(see func(Call)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observer = see
}

// Calls returns how many calls of one kind there have been.
func (s *Simulator) Calls(op Op) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls[op]
}

// TotalCalls returns how many calls there have been.
func (s *Simulator) TotalCalls() (total int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, n := range s.calls {
		total += n
	}
	return total
}

// FailedSignIns returns how many calls had bad credentials.
func (s *Simulator) FailedSignIns() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failedSignIns
}

// FailedSignInsOf returns how many calls had bad credentials with this name.
func (s *Simulator) FailedSignInsOf(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failedByName[name]
}

// Connections returns how many connections its servers have accepted.
func (s *Simulator) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.connections
}

// Passwords returns every password that it has made or been sent.
func (s *Simulator) Passwords() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.passwords))
}

// Violations returns what was wrong with each request that no correct client sends.
func (s *Simulator) Violations() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.violations)
}
