package rotation

import (
	"context"
	"net/http"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

var (
	// A refusal is likely to be repeated until someone acts. Any other failure is tried again within five minutes.
	lastingBackOff = pace.BackOff{First: 50 * time.Second, Longest: 15 * time.Minute}
	passingBackOff = pace.BackOff{First: 50 * time.Second, Longest: 4 * time.Minute}
)

// unretriedNotice is how long status shows a failure that no later attempt will confirm or clear.
const unretriedNotice = 10 * time.Minute

// isPassing reports whether a failure says only that Keepit was away, busy or not asked, and nothing of the rotation.
func isPassing(err error) bool {
	switch {
	case keepitapi.IsNotAsked(err), keepitapi.IsOutage(err), problem.StatusOf(err) == http.StatusTooManyRequests:
		return true
	case keepitapi.IsRefusal(err):
		// A moment of rejections may end between a call and the sign-in that follows its 401.
		return keepitapi.HasStatus(err, http.StatusUnauthorized)
	}
	return keepitapi.MayHaveActed(err)
}

// contact is how far the mount has come with Keepit. Two that are equal have no successful call between them.
type contact struct {
	root      *signin.Guard
	successes uint64
	// credentialsAt is when an operator last gave new credentials.
	credentialsAt int64
}

// contactOf returns the present contact. cfg is nil for a mount without a config.
func (d *Driver) contactOf(cfg *store.Config) contact {
	if cfg == nil {
		return contact{}
	}
	root := d.conns.Guard(cfg.Host, cfg.Username)
	return contact{root: root, successes: root.Successes(), credentialsAt: cfg.WrittenAt.UnixNano()}
}

// contactNow is contactOf for a caller that has no config at hand.
func (d *Driver) contactNow(ctx context.Context) contact {
	conn, _ := d.conns.Find(context.WithoutCancel(ctx)) // Every request reports a config that cannot be read.
	if conn == nil {
		return contact{}
	}
	return d.contactOf(&conn.Config)
}

// attempt is the start of one attempt to rotate.
type attempt struct {
	began   time.Time
	contact contact
}

func (d *Driver) beginAttempt(ctx context.Context) attempt {
	return attempt{began: time.Now(), contact: d.contactNow(ctx)}
}

// failures is a run of failed rotations of one secret. It ends with a success,
// and also when its cause is seen to have gone.
type failures struct {
	mu  sync.Mutex
	run pace.Failures
	// at and contact are those of the last failure.
	at      time.Time
	contact contact
	// wasAway is set if no call at all succeeded in the last attempt, or since the failure before it.
	wasAway bool
}

// add notes that an attempt has failed, and returns how many have in a row.
func (f *failures) add(err error, a attempt, now contact) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.contact.credentialsAt != now.credentialsAt {
		f.run.Clear()
	}
	before := a.contact
	if f.run.Run().Count > 0 {
		before = f.contact
	}
	f.at = time.Now()
	f.contact = now
	f.wasAway = before == now
	if isPassing(err) {
		return f.run.Add(err, a.began, passingBackOff)
	}
	return f.run.Add(err, a.began, lastingBackOff)
}

func (f *failures) count() int { return f.run.Run().Count }

func (f *failures) clear() { f.run.Clear() }

// present returns the run, unless its cause has gone: an operator has given new
// credentials, or Keepit was away and has answered since. isRetried says whether
// another attempt will be made. If not, the caller who asked has had the error,
// and nothing would ever clear it.
func (f *failures) present(now contact, isRetried bool) pace.Run {
	f.mu.Lock()
	defer f.mu.Unlock()
	run := f.run.Run()
	switch {
	case run.Count == 0, f.contact.credentialsAt != now.credentialsAt:
		return pace.Run{}
	case isPassing(run.Err) && f.wasAway && f.contact != now:
		return pace.Run{}
	case !isRetried && (isPassing(run.Err) || time.Since(f.at) > unretriedNotice):
		return pace.Run{}
	}
	return run
}

// isBackingOff reports whether it is too soon for an attempt that nobody has asked for.
func (f *failures) isBackingOff(now contact) bool { return f.present(now, true).BackingOff() }
