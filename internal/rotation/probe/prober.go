package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

const (
	// doubtMemory is how long a refusal or a doubt spares Keepit the same question.
	doubtMemory = time.Minute
	// secondTryLife is the life of short-lived tokens in a second attempt, which leaves more room to a slow Keepit.
	secondTryLife = 20 * time.Second
	// headStart is how long the trial of a deletion has Keepit to itself.
	headStart = time.Second
)

// Prober asks the questions for one mount, and remembers the answers.
type Prober struct {
	// lifetime ends with the mount.
	lifetime context.Context
	minter   *mint.Minter
	view     *server.View
	answers  *memo.Memory[answerKey, Answer]
}

// answerKey stands for a question together with those that are asked before it.
type answerKey struct {
	connection.Key
	account  string
	question string
}

// New returns a mount's Prober.
func New(conns *connection.Source, minter *mint.Minter, view *server.View) *Prober {
	return &Prober{
		lifetime: conns.Lifetime(),
		minter:   minter,
		view:     view,
		answers:  memo.New[answerKey, Answer](conns.Lifetime(), day),
	}
}

// CanReplaceRoot rehearses a replacement of the root. The root made every leased
// token, and makes its own successor, so all of those must survive its end.
func (p *Prober) CanReplaceRoot(ctx context.Context, conn *connection.Conn, rootExpires bool) (Answer, error) {
	askOfDeletion := func() (Answer, error) {
		return p.ask(ctx, conn, conn.Root.AccountID, ChildTokens, DeletesMaker, NoCascade)
	}
	if !rootExpires {
		return askOfDeletion()
	}
	askOfExpiry := func() (Answer, error) { return p.ask(ctx, conn, conn.Root.AccountID, OutlivesMaker) }

	// A slow Keepit is asked both at once, as one after the other would outlast the request.
	var ofExpiry Answer
	var expiryErr error
	done := make(chan struct{})
	early := time.AfterFunc(headStart, func() {
		defer close(done)
		ofExpiry, expiryErr = askOfExpiry()
	})
	ofDeletion, err := askOfDeletion()
	hasBegun := !early.Stop()
	if hasBegun {
		<-done
	}
	switch {
	case ofDeletion.Verdict != Yes:
		return ofDeletion, err
	case hasBegun:
		return ofExpiry, expiryErr
	}
	return askOfExpiry()
}

// ListsExpires says whether listings show a token's expires.
func (p *Prober) ListsExpires(ctx context.Context, conn *connection.Conn) (Answer, error) {
	return p.ask(ctx, conn, conn.AccountID, ListsExpires)
}

// UpdateKeepsLife says whether a change of password leaves a token's life as it
// is. It could lengthen it in two ways: by clearing an expires that listings do
// not show, so that it cannot be sent again, and by starting a lifetime again.
func (p *Prober) UpdateKeepsLife(
	ctx context.Context, conn *connection.Conn, list *keepitapi.Listing, token *keepitapi.ListedToken,
) (Answer, error) {
	keepsExpires, err := p.updateKeepsExpires(ctx, conn, list)
	if err != nil || keepsExpires.Verdict == No || token.Lifetime.Value() == "" {
		return keepsExpires, err
	}
	// A doubt about the expires must not hide proof that the lifetime starts again.
	keepsStart, err := p.ask(ctx, conn, conn.AccountID, UpdateKeepsStart)
	if keepsStart.Verdict != Yes {
		return keepsStart, err
	}
	return keepsExpires, nil
}

// updateKeepsExpires needs no trial of an update where listings show an expires, as the engine then sends it again.
func (p *Prober) updateKeepsExpires(
	ctx context.Context, conn *connection.Conn, list *keepitapi.Listing,
) (Answer, error) {
	if list.ShowsExpires {
		return Answer{Verdict: Yes}, nil
	}
	shows, err := p.ListsExpires(ctx, conn)
	if err != nil || shows.Verdict == Yes {
		return shows, err
	}
	return p.ask(ctx, conn, conn.AccountID, UpdateKeepsExpires)
}

// ask returns the first answer that is not Yes, or else the last. An error is a failure of
// Keepit or of storage, or a call that was not asked. It says nothing and is not remembered.
func (p *Prober) ask(
	ctx context.Context, conn *connection.Conn, account string, questions ...Question,
) (Answer, error) {
	last := questions[len(questions)-1]
	key := answerKey{Key: conn.Key(), account: account, question: last.Name}

	// Only an answer that is newer than the remembered one will do, unless that one is still good.
	known, since, _ := p.answers.Peek(key)
	age := time.Since(known.at)
	if age < doubtMemory || (known.isFirm() && age < last.memory) {
		since = time.Time{}
	}
	answer, err := p.answers.Since(ctx, key, since, func(ctx context.Context) (Answer, error) {
		return p.askKeepit(ctx, conn, account, questions)
	})
	if answer.Cause != nil {
		answer.Detail += ": " + answer.Cause.Error()
	}
	return answer, err
}

// askKeepit makes a second attempt after a refusal or a doubt, as one is too little to go by.
func (p *Prober) askKeepit(
	ctx context.Context, conn *connection.Conn, account string, questions []Question,
) (answer Answer, _ error) {
	setting := Setting{
		Conn:    conn,
		Account: account,
		ACL:     connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings)).Lowest(),
		Purpose: "trial before a rotation",
	}
	for _, life := range []time.Duration{shortestLife, secondTryLife} {
		setting.ShortLife = life
		answer = p.attempt(ctx, setting, questions)
		if answer.isFirm() {
			break
		}
		if answer.Cause != nil && !keepitapi.IsRefusal(answer.Cause) {
			return Answer{}, answer.Cause
		}
	}
	return answer, nil
}

// attempt asks the questions on a new bench, until one is not answered with Yes.
func (p *Prober) attempt(ctx context.Context, setting Setting, questions []Question) (answer Answer) {
	bench := p.NewBench(setting)
	defer bench.DeleteTokens()
	for _, question := range questions {
		answer = bench.Ask(ctx, question)
		if answer.Verdict != Yes {
			break
		}
	}
	return answer
}
