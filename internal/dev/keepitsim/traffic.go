package keepitsim

import (
	"maps"
	"slices"
	"time"
)

// traffic is what the simulator has seen. Simulator.mu guards it.
type traffic struct {
	calls         map[Op]int
	failedSignIns int
	wrongRuns     map[string][][]time.Time
	// newPasswords has when an update with a password was acknowledged, by name.
	newPasswords map[string][]time.Time
	connections  int
	passwords    map[string]bool
	violations   []string
	observer     func(Call)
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
	return len(slices.Concat(s.WrongRuns(name)...))
}

// WrongRuns returns the times, on the caller's clock, of a name's failed
// sign-ins. A run ends when the name signs in.
func (s *Simulator) WrongRuns(name string) (runs [][]time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, run := range s.wrongRuns[name] {
		runs = append(runs, slices.Clone(run))
	}
	return runs
}

// LongestWrongRun returns the first of the longest of WrongRuns.
func (s *Simulator) LongestWrongRun(name string) (longest []time.Time) {
	for _, run := range s.WrongRuns(name) {
		if len(run) > len(longest) {
			longest = run
		}
	}
	return longest
}

// NewPasswordsOf returns the times, on the caller's clock, at which Keepit acknowledged a new password for a name.
func (s *Simulator) NewPasswordsOf(name string) []time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.newPasswords[name])
}

func (s *Simulator) noteWrongSignIn(name string) {
	runs := s.wrongRuns[name]
	s.failures[name]++
	if s.failures[name] == 1 {
		runs = append(runs, nil)
	}
	runs[len(runs)-1] = append(runs[len(runs)-1], time.Now())
	s.wrongRuns[name] = runs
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
