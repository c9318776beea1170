package keepitapi

import (
	"fmt"
	"net/http"
	"sync"
	"time"
)

// Skew bounds how far Keepit's clock is ahead of ours. It is zero unless the
// two are known to differ.
type Skew struct{ Least, Most time.Duration }

// Earliest returns the soonest, by our clock, that Keepit's may show t.
func (s Skew) Earliest(t time.Time) time.Time { return shifted(t, s.Most) }

// Latest returns when, by our clock, Keepit's has surely reached t.
func (s Skew) Latest(t time.Time) time.Time { return shifted(t, s.Least) }

func shifted(t time.Time, by time.Duration) time.Time {
	if t.IsZero() {
		return t
	}
	return t.Add(-by)
}

// Offset is the likeliest value, in whole seconds.
func (s Skew) Offset() time.Duration {
	return (s.Least/2 + s.Most/2 - time.Millisecond).Round(time.Second)
}

// IsLarge reports whether the offset is more than a clock that is kept in time would have.
func (s Skew) IsLarge() bool { return s.Offset().Abs() >= 5*time.Second }

func (s Skew) String() string {
	if s.Offset() < 0 {
		return fmt.Sprintf("Keepit's clock is %s behind this server's", -s.Offset())
	}
	return fmt.Sprintf("Keepit's clock is %s ahead of this server's", s.Offset())
}

// clockMemory is how long readings narrow each other. Clocks drift.
const clockMemory = 10 * time.Minute

// clock reads Keepit's clock from the Date of its replies.
type clock struct {
	mu     sync.Mutex
	bounds Skew
	since  time.Time
}

// note takes a Date, which is in whole seconds and from some moment between
// the request and its reply.
func (c *clock) note(header string, sent, received time.Time) {
	date, err := http.ParseTime(header)
	if err != nil {
		return
	}
	seen := Skew{Least: date.Sub(received), Most: date.Add(time.Second).Sub(sent)}
	c.mu.Lock()
	defer c.mu.Unlock()
	both := Skew{Least: max(seen.Least, c.bounds.Least), Most: min(seen.Most, c.bounds.Most)}
	// A slow reply says little, and is no reason to forget what quick ones said.
	stale := received.Sub(c.since) > clockMemory && received.Sub(sent) < time.Second
	if c.since.IsZero() || stale || both.Least >= both.Most {
		both = seen
		c.since = received
	}
	c.bounds = both
}

// Skew returns what Keepit's replies so far say of its clock.
func (c Client) Skew() Skew {
	clock := &c.transport.clock
	clock.mu.Lock()
	defer clock.mu.Unlock()
	if clock.bounds.Least <= 0 && clock.bounds.Most >= 0 {
		return Skew{}
	}
	return clock.bounds
}
