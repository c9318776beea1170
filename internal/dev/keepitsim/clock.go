package keepitsim

import "time"

const timeLayout = "2006-01-02T15:04:05Z"

// offset is how far Keepit's clock is ahead of the caller's.
func (s *Switches) offset() time.Duration { return s.ClockAhead - s.ClockBehind }

func (s *Switches) timestamp(t time.Time) string {
	if s.FractionalTimes {
		return t.UTC().Format("2006-01-02T15:04:05.000000Z")
	}
	return t.UTC().Format(timeLayout)
}

// now reads Keepit's clock, which counts whole seconds.
func (s *Simulator) now() time.Time { return s.exactNow().Truncate(time.Second) }

func (s *Simulator) exactNow() time.Time { return time.Now().UTC().Add(s.switches.offset()) }

// Now returns the time on Keepit's clock, in which a Token's times are given.
func (s *Simulator) Now() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.exactNow()
}

// EndOf returns when a token expires if nobody uses or changes it again, or the
// zero time for never. Unlike Token.End, it is on the caller's clock and follows
// the switches. A deletion does not move it.
func (s *Simulator) EndOf(t Token) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := t.End()
	if e := s.tokens[t.Name]; e != nil {
		end = e.end(&s.switches)
	} else if e := s.lastRemoved[t.Name]; e != nil {
		end = e.end(&s.switches)
	}
	if end.IsZero() {
		return end
	}
	return end.Add(-s.switches.offset())
}
