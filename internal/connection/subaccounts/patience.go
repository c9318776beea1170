package subaccounts

import (
	"context"
	"errors"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
)

// patientLister gets the lists of one walk. It stops waiting for an account that hangs while
// others answer, so that the walk is not held up. That call goes on, and a later walk has its answer.
type patientLister struct {
	directory *Directory
	conn      *connection.Conn
	since     time.Time

	mu sync.Mutex
	// answered is set once any list has come, and slowest is the longest that one took.
	answered bool
	slowest  time.Duration
}

func (l *patientLister) list(ctx context.Context, parent string) (list, error) {
	ctx = pace.WithPriority(ctx, pace.Background)
	since := l.since
	patience := connection.SideQuestion
	for {
		patient := pace.WithPatience(ctx, patience)
		answer, err := l.directory.listOf(patient, l.conn, parent, since)
		abandoned, isAbandoned := errors.AsType[*memo.Abandoned](err)
		// A further wait must join the same call, which may have begun in the very instant of since.
		since = l.since.Add(-time.Nanosecond)
		switch {
		case err == nil:
			l.noteAnswer(answer)
			return answer, nil
		case !isAbandoned || ctx.Err() != nil:
			return list{}, err
		case l.conn.Client.Limiter().IsBusy():
			// A list can take a second call, which may be waiting in the mount's own queue.
			return l.directory.listOf(ctx, l.conn, parent, since)
		case abandoned.OutFor >= l.longestWait():
			return list{}, l.conn.Client.Unanswered(patient, "list subaccounts", abandoned.OutFor)
		}
		patience = abandoned.OutFor + time.Second
	}
}

func (l *patientLister) noteAnswer(answer list) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.answered = true
	l.slowest = max(l.slowest, answer.took)
}

// longestWait is the whole request timeout until a list has come, as all of Keepit may be slow.
func (l *patientLister) longestWait() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.answered {
		return l.conn.Timeout()
	}
	return min(l.conn.Patience(max(connection.SideQuestion, 2*l.slowest)), l.conn.Timeout())
}
