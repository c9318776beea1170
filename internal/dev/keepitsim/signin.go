package keepitsim

import "time"

// rememberedSignIn is what RememberSignIns keeps of credentials that were right.
type rememberedSignIn struct {
	token *entry
	until time.Time
}

// Accepts reports whether the credentials would sign in now, which Lag delays
// and RememberSignIns prolongs. It counts as no use of the token.
func (s *Simulator) Accepts(c Credentials) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.holder(c) != nil || s.rememberedHolder(c) != nil
}

// ForgetSignIns ends all that RememberSignIns has kept.
func (s *Simulator) ForgetSignIns() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.remembered)
}

// signIn returns the token that makes the call, or nil if its credentials are rejected.
func (s *Simulator) signIn(call Call) *entry {
	s.passwords[call.password] = true
	given := Credentials{Name: call.User, Password: call.password}
	caller := s.holder(given)
	if caller == nil {
		// A sign-in from memory does not prolong that memory.
		if remembered := s.rememberedHolder(given); remembered != nil {
			return remembered
		}
		s.failedSignIns++
		s.noteWrongSignIn(call.User)
		return nil
	}
	delete(s.failures, call.User)
	caller.lastUse = s.now()
	if s.switches.RememberSignIns > 0 {
		s.remembered[given] = rememberedSignIn{token: caller, until: time.Now().Add(s.switches.RememberSignIns)}
	}
	if caller.SingleUse {
		s.remove(caller.Name)
	}
	return caller
}

// holder returns the token whose present credentials these are, or nil.
func (s *Simulator) holder(c Credentials) *entry {
	if e := s.working(c.Name); e != nil && !e.lagging() && e.passwordInEffect() == c.Password && !s.lockedOut(c.Name) {
		return e
	}
	return nil
}

// rememberedHolder returns the token that these credentials lately signed in as, or nil.
func (s *Simulator) rememberedHolder(c Credentials) *entry {
	kept, found := s.remembered[c]
	if !found || !time.Now().Before(kept.until) || s.lockedOut(c.Name) {
		return nil
	}
	pastLimits := kept.token.SingleUse || kept.token.endedAt(s.exactNow(), &s.switches)
	if pastLimits && !s.switches.RememberPastLimits {
		return nil
	}
	return kept.token
}

func (s *Simulator) lockedOut(name string) bool {
	return s.switches.LockOutAfter > 0 && s.failures[name] >= s.switches.LockOutAfter
}
