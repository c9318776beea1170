package ledger

import (
	"errors"
	"reflect"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/store"
)

func TestEveryStandingFollowsFromTheRecordAndTheTime(t *testing.T) {
	now := time.Now().Truncate(time.Second)
	at := func(minutes int) time.Time {
		if minutes == 0 {
			return time.Time{}
		}
		return now.Add(time.Duration(minutes) * time.Minute)
	}
	for name, c := range map[string]struct {
		state             store.State
		leased, ends      int
		held, missed      bool
		want              Standing
		changesAfterwards int
	}{
		"unread":                    {state: stateUnread, want: Unread},
		"unreadable":                {state: stateUnreadable, want: Unreadable},
		"being issued":              {state: store.Pending, ends: -1, held: true, want: Held},
		"leased":                    {state: store.Live, leased: 10, ends: 60, want: Leased, changesAfterwards: 12},
		"leased to its end":         {state: store.Live, leased: 60, ends: 60, want: Leased, changesAfterwards: 60},
		"leased, and endless":       {state: store.Live, leased: 10, want: Leased, changesAfterwards: 12},
		"with no lease's end":       {state: store.Live, ends: 60, want: Leased, changesAfterwards: 60},
		"Vault may still revoke it": {state: store.Live, leased: -1, ends: 60, want: Leased, changesAfterwards: 1},
		"Vault has lost its lease":  {state: store.Live, leased: -2, ends: 60, want: Owed, changesAfterwards: 60},
		"its reply was lost":        {state: store.Pending, ends: 60, want: Owed, changesAfterwards: 60},
		"a listing lacked it":       {state: store.Pending, ends: 60, missed: true, want: Unlisted, changesAfterwards: 60},
		"revoking, and endless":     {state: store.Revoking, want: Owed},
		"expired":                   {state: store.Live, leased: 10, ends: -1, missed: true, want: Expired},
	} {
		e := entry{Summary: summarise(&store.Record{State: c.state, LeasedUntil: at(c.leased), EndedBy: at(c.ends)}), held: c.held}
		if c.missed {
			e.missedAt = toUnix(now)
		}
		got, until := e.standingAt(toUnix(now))
		require.Equal(t, c.want, got, name)
		require.Equal(t, toUnix(at(c.changesAfterwards)), until, name)
	}
}

func record(id string, life time.Duration) *store.Record {
	return &store.Record{ID: id, Username: "name-" + id, Role: "r", State: store.Live, EndedBy: time.Now().Add(life)}
}

func TestPlacesAndCountsFollowTheRecordsAcrossAStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, storage := t.Context(), &logical.InmemStorage{}
		l := New(store.NewRecords(storage), hclog.NewNullLogger())
		require.NoError(t, errors.Join(
			l.Save(ctx, record("short", time.Minute)), l.Save(ctx, record("long", time.Hour)),
			storage.Put(ctx, &logical.StorageEntry{Key: store.LedgerPrefix + "r/damaged", Value: []byte(`{"format":1}`)}),
		))
		l.Invalidate()
		requireTally := func(want Tally) {
			t.Helper()
			got, err := l.Tally(ctx)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		requireTally(Tally{Live: map[string]int{"r": 3}, MayWork: 3})
		lost := &store.Record{ID: "lost", Role: "r", State: store.Pending}
		require.ErrorContains(t, l.Hold(ctx, lost, 3), "3 live and 0 uncertain")
		requireTally(Tally{Live: map[string]int{"r": 2}, MayWork: 3, Unreadable: 1, Complete: true})

		time.Sleep(time.Minute)
		require.NoError(t, l.Hold(ctx, lost, 3))
		l.EndHold(lost.ID)
		require.ErrorContains(t, l.Hold(ctx, record("next", time.Hour), 3), "2 live and 1 uncertain")
		first := l.MarkUnlisted(lost.ID, time.Now())
		time.Sleep(time.Second)
		require.WithinDuration(t, first, l.MarkUnlisted(lost.ID, time.Now()), 0)
		require.NoError(t, l.Hold(ctx, record("next", time.Hour), 3))
		requireTally(Tally{Live: map[string]int{"r": 2}, MayWork: 4, Owed: 2, OldestOwed: time.Second, Unreadable: 1, Complete: true})
	})
}

func TestTheIndexTakesAWriteThatFailedAsItMayHaveLanded(t *testing.T) {
	ctx, storage := t.Context(), &logical.InmemStorage{}
	l, r := New(store.NewRecords(storage), hclog.NewNullLogger()), record("a", time.Hour)
	require.NoError(t, l.Save(ctx, r))
	storage.Underlying().FailPut(true)
	r.State = store.Revoking
	require.Error(t, l.Save(ctx, r))
	got, err := l.Get(ctx, r.Role, r.ID)
	require.NoError(t, err)
	require.Equal(t, store.Revoking, got.State)
	require.Len(t, l.OwedNow(), 1)
}

func TestOnlyATokenThatIsGoneIsRememberedAsGone(t *testing.T) {
	ctx, began := t.Context(), time.Now()
	l, gone, dropped := New(store.NewRecords(&logical.InmemStorage{}), hclog.NewNullLogger()), record("a", time.Hour), record("b", time.Hour)
	require.NoError(t, errors.Join(l.Save(ctx, gone), l.Save(ctx, dropped), l.DeleteRecordOfGoneToken(ctx, gone), l.DeleteRecordOnly(ctx, dropped)))
	for key, want := range map[string]bool{"a": true, "name-a": true, "b": false, "name-b": false} {
		require.Equal(t, want, l.GoneSince(key, began), key)
		require.False(t, l.GoneSince(key, time.Now().Add(time.Second)) || l.HasName(key), key)
	}
}

func TestDeletedTokensAreRememberedForTwoGenerations(t *testing.T) {
	l := New(store.NewRecords(&logical.InmemStorage{}), hclog.NewNullLogger())
	deleted := 0
	deleteMore := func(n int) {
		for range n {
			require.NoError(t, l.DeleteRecordOfGoneToken(t.Context(), record(strconv.Itoa(deleted), time.Hour)))
			deleted++
		}
	}
	const generation = rememberedGone / 2 // Each token has an id and a name.
	deleteMore(2 * generation)
	require.True(t, l.GoneSince("0", time.Time{}))
	require.True(t, l.GoneSince("name-0", time.Time{}))
	deleteMore(1)
	require.False(t, l.GoneSince("0", time.Time{}), "the memory has no bound")
}

func TestARecalledTokenStaysRevokedWhateverItsRequestHadReached(t *testing.T) {
	ctx := t.Context()
	l := New(store.NewRecords(&logical.InmemStorage{}), hclog.NewNullLogger())
	early := l.BeginIssue(ctx)
	held, saved := record("held", time.Hour), record("saved", time.Hour)
	require.NoError(t, errors.Join(l.Hold(early, held, 0), l.Hold(early, saved, 0), l.Save(early, saved)))
	found, err := l.Recall(ctx, func(s Summary) bool { return s.ID != "spared" })
	require.NoError(t, err)
	require.Len(t, found, 2)

	require.ErrorIs(t, l.Hold(early, record("late", time.Hour), 0), errRevokedMeanwhile)
	require.ErrorIs(t, l.Save(early, held), errRevokedMeanwhile)
	require.NoError(t, l.Hold(early, record("spared", time.Hour), 0))
	require.NoError(t, l.Hold(l.BeginIssue(ctx), record("next", time.Hour), 0))

	// A renewal that had read the record before the recall writes it back as live.
	require.NoError(t, l.write(ctx, saved))
	l.EndHold(saved.ID)
	got, err := l.Get(ctx, saved.Role, saved.ID)
	require.NoError(t, err)
	require.Equal(t, store.Revoking, got.State)
	require.Len(t, l.OwedNow(), 1)
}

// The allocator's next size is 144 bytes, which would cost 1.6 MB more for 100,000 tokens.
func TestAnEntryOfTheIndexStaysWithin128Bytes(t *testing.T) {
	require.LessOrEqual(t, int(reflect.TypeFor[entry]().Size()), 128)
}

func TestMarkingARecordThatHasJustGoneDoesNotBringItBack(t *testing.T) {
	ctx := t.Context()
	l, r := New(store.NewRecords(&logical.InmemStorage{}), hclog.NewNullLogger()), record("a", time.Hour)
	require.NoError(t, errors.Join(l.Save(ctx, r), l.ReadAll(ctx), l.DeleteRecordOfGoneToken(ctx, r), l.MarkRevoking(ctx, r)))
	_, known := l.Find(r.ID)
	require.False(t, known)
}

func TestARecordThatStorageNeverTookCanBeOutOfReach(t *testing.T) {
	ctx, storage := t.Context(), &logical.InmemStorage{}
	l, r := New(store.NewRecords(storage), hclog.NewNullLogger()), &store.Record{ID: "a", Role: "r", State: store.Pending}
	storage.Underlying().FailPut(true)
	require.Error(t, l.Save(ctx, r))
	require.NoError(t, l.MarkOutOfReach(ctx, r.Target()))
	require.Len(t, l.OutOfReachNow(), 1)
}
