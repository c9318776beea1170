package machine

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/store"
)

var (
	now           = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	past, someday = now.Add(-time.Second), now.Add(10 * time.Minute)
)

func TestEveryStateAndEventHasItsStep(t *testing.T) {
	type outcome struct {
		state State
		step  Step
	}
	// Whatever a state does not expect stops the attempt, and changes nothing.
	table := map[State]map[Event]outcome{
		Unknown:  {Asked: {Sent, SendNew}},
		Settled:  {Asked: {Sent, SendNew}},
		Settling: {Asked: {Settling, Wait}},
		Changing: {Asked: {Changing, SignIn}, InEffect: {Changing, Finish}, NotInEffect: {Sent, SendAgain}, HeldBack: {Sent, SendAgain}},
		Closing:  {Asked: {Closing, SignIn}, InEffect: {Closing, Finish}, NotInEffect: {Closing, Wait}, HeldBack: {Closing, Wait}},
		Stalled:  {Asked: {Stalled, SignIn}, InEffect: {Stalled, Finish}, NotInEffect: {Sent, SendNew}, HeldBack: {Sent, SendAgain}},
		Sent:     {Acknowledged: {Sent, Await}, Refused: {Sent, Undo}, Failed: {Answered, SignIn}, Lost: {Sent, SignIn}, InEffect: {Sent, Finish}},
		Answered: {InEffect: {Answered, Finish}, NotInEffect: {Answered, Discount}, HeldBack: {Answered, Discount}},
	}
	for state, row := range table {
		for _, event := range []Event{Asked, Acknowledged, Refused, Failed, Lost, InEffect, NotInEffect, HeldBack, Untold} {
			want, expected := row[event]
			if !expected {
				want = outcome{state, Stop}
			}
			var got outcome
			got.state, got.step = Next(state, event)
			require.Equal(t, want, got, "%s, then %s", state, event)
		}
	}
}

func TestEachShapeOfAStoredPasswordHasAState(t *testing.T) {
	for stored, want := range map[store.ManagedPassword]State{
		{}:                             Unknown,
		{Unanswered: 1, LandsBy: past}: Unknown,
		{Password: "a"}:                Settled,
		{Password: "a", Unanswered: 1, LandsBy: now}:                      Settled,
		{Password: "a", LandsBy: someday}:                                 Settled,
		{Password: "a", Unanswered: 1, LandsBy: someday}:                  Settling,
		{Password: "a", Pending: "b", Unanswered: 1, LandsBy: someday}:    Changing,
		{Password: "a", Pending: "b", LandsBy: someday}:                   Changing,
		{Pending: "b", Unanswered: 2, LandsBy: someday}:                   Changing,
		{Password: "a", Pending: "b", Unanswered: 1, LandsBy: past}:       Stalled,
		{Password: "a", Pending: "b", LandsBy: now.Add(30 * time.Second)}: Closing,
		{Pending: "b", LandsBy: past}:                                     Stalled,
	} {
		require.Equal(t, want, StateOf(stored, now), "%+v", stored)
		require.Equal(t, stored.Pending != "" || stored.Password == "", want.IsUnfinished())
	}
}

func TestWhatTheReleasesStoredMapsOntoTheStates(t *testing.T) {
	for _, release := range []string{"v0.1.0", "v0.2.0"} {
		files, err := filepath.Glob("../../../testdata/" + release + "/mounts/*.json")
		require.NoError(t, err)
		seen := map[State]bool{}
		for _, file := range files {
			var mount struct {
				Now     time.Time
				Storage map[string]store.ManagedPassword
			}
			content, err := os.ReadFile(file)
			require.NoError(t, err)
			require.NoError(t, json.Unmarshal(content, &mount))
			for key, stored := range mount.Storage {
				if key != store.ConfigKey && !strings.HasPrefix(key, store.StaticRolePrefix) {
					continue
				}
				seen[StateOf(stored, mount.Now)] = true
				if stored.Pending != "" {
					require.Equal(t, []State{Changing, Stalled}, []State{StateOf(stored, mount.Now), StateOf(stored, mount.Now.Add(time.Hour))}, "%s of %s", key, file)
				}
			}
		}
		require.True(t, seen[Settled] && seen[Changing] && !seen[Unknown], "%s: %v", release, seen)
	}
}

func TestEachStateThatTheThirdReleaseStoredIsRead(t *testing.T) {
	var mount struct {
		Now     time.Time
		Storage map[string]store.ManagedPassword
	}
	content, err := os.ReadFile("../../../testdata/v0.3.0/mounts/passwords.json")
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(content, &mount))
	for name, want := range map[string]State{
		"settled": Settled, "settling": Settling, "unknown": Unknown, "taking-over": Changing,
		"changing-landed": Changing, "changing-not-landed": Changing,
		"stalled-landed": Stalled, "stalled-not-landed": Stalled,
	} {
		require.Contains(t, mount.Storage, store.StaticRolePrefix+name)
		require.Equal(t, want, StateOf(mount.Storage[store.StaticRolePrefix+name], mount.Now), name)
	}
}

func TestNoRunOfFailedRepeatsKeepsAPasswordPending(t *testing.T) {
	for pause := time.Second; pause < time.Minute; pause += time.Second {
		settled := store.ManagedPassword{Password: "a"}
		stored, at := Discounted(Sending(settled, "b", now, someday), settled, now), now
		for ; StateOf(stored, at) != Stalled; at = at.Add(pause) {
			require.LessOrEqual(t, at.Sub(now), time.Minute, "asked every %s", pause)
			if _, step := Next(StateOf(stored, at), NotInEffect); step == SendAgain {
				stored = Discounted(Sending(stored, "b", at, someday), stored, at)
				require.GreaterOrEqual(t, stored.LandsBy.Sub(at), closingTime, "the repeat has time to show")
			}
		}
	}
}

func TestEachRequestIsAccountedForUntilItCannotLand(t *testing.T) {
	settled := store.ManagedPassword{Password: "a", Unanswered: 3, LandsBy: past}
	once := Sending(settled, "b", now, someday)
	require.Equal(t, store.ManagedPassword{Password: "a", Pending: "b", Unanswered: 1, LandsBy: someday}, once)
	require.Equal(t, store.ManagedPassword{Password: "b", LastRotation: now}, Finished(once, now))

	answered := Discounted(once, settled, now)
	require.Equal(t, []State{Changing, Stalled}, []State{StateOf(answered, now), StateOf(answered, now.Add(time.Minute))})

	twice := Sending(once, "b", now, someday.Add(time.Minute))
	require.Equal(t, Settling, StateOf(Finished(twice, now), someday))
	require.Equal(t, once, Discounted(twice, once, now), "an answer to the second says nothing of the first")
}
