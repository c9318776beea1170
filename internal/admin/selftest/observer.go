package selftest

import "context"

// Observer follows a self-test that runs in the caller's own process.
type Observer struct {
	// Checked is called after each check that is made, from several goroutines.
	Checked func()
	// Finished is given the report, if there is one.
	Finished func(*Report)
}

type observerKey struct{}

// WithObserver returns a context whose self-test tells an Observer how it goes. Both functions must be set.
func WithObserver(ctx context.Context, o Observer) context.Context {
	return context.WithValue(ctx, observerKey{}, o)
}

func observerOf(ctx context.Context) Observer {
	if o, ok := ctx.Value(observerKey{}).(Observer); ok {
		return o
	}
	return Observer{Checked: func() {}, Finished: func(*Report) {}}
}
