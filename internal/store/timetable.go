package store

import (
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/base/text/schedule"
)

// Timetable says when a secret is rotated: by period, by schedule or never.
type Timetable struct {
	RotationPeriod   period.Period     `json:"rotation_period,omitzero"`
	RotationSchedule schedule.Schedule `json:"rotation_schedule,omitzero"`
	RotationWindow   period.Period     `json:"rotation_window,omitzero"`
	// Paused holds back all rotations that nobody asks for. What falls due meanwhile is due afterwards.
	Paused bool `json:"disable_automated_rotation,omitempty"`
	// CountedFrom stands in for the time of the last rotation, if it is set. It is
	// when that rotation was due, or when the timetable began.
	CountedFrom time.Time `json:"counted_from,omitzero"`
}

// IsManual reports whether nothing is ever due.
func (t *Timetable) IsManual() bool { return t.RotationPeriod.IsZero() && t.RotationSchedule.IsZero() }

// IsRunning reports whether the secret is rotated without being asked for.
func (t *Timetable) IsRunning() bool { return !t.IsManual() && !t.Paused }

// Due returns when a secret from last is to be rotated, or the zero time for
// never. A time that has passed means now. A window that was missed is passed over.
func (t *Timetable) Due(last, now time.Time) time.Time {
	if !t.CountedFrom.IsZero() {
		last = t.CountedFrom
	}
	switch {
	case t.IsManual():
		return time.Time{}
	case t.RotationSchedule.IsZero():
		return t.RotationPeriod.After(last)
	}
	if open := now.Add(-t.RotationWindow.From(now)); !t.RotationWindow.IsZero() && open.After(last) {
		last = open
	}
	return t.RotationSchedule.Next(last)
}

// Rotated notes that a secret from last was rotated now. If that was due, the
// next period counts from when it was, so that lateness does not add up.
func (t *Timetable) Rotated(last, now time.Time) {
	due := t.Due(last, now)
	t.CountedFrom = time.Time{}
	if t.RotationPeriod.IsZero() {
		return
	}
	for ; !due.After(now); due = t.RotationPeriod.After(due) {
		t.CountedFrom = due
	}
}

// Settle checks a timetable that a write has changed from old. Giving a period
// or a schedule unsets the other.
func (t *Timetable) Settle(old Timetable, gives func(field string) bool, wrong *problem.Mistakes) {
	byPeriod := gives("rotation_period") && !t.RotationPeriod.IsZero()
	bySchedule := gives("rotation_schedule") && !t.RotationSchedule.IsZero()
	switch {
	case byPeriod && bySchedule:
		wrong.Addf("rotation_schedule", "give either it or rotation_period")
	case byPeriod:
		t.RotationSchedule = schedule.Schedule{}
	case bySchedule:
		t.RotationPeriod = period.Period{}
	}
	if t.RotationSchedule.IsZero() && !t.RotationWindow.IsZero() {
		if gives("rotation_window") && !wrong.Has("rotation_schedule") {
			wrong.Addf("rotation_window", "it needs a rotation_schedule")
		}
		t.RotationWindow = period.Period{}
	}
	// A first timetable or a new schedule counts from now, so that it is not overdue at once.
	isFirst := old.IsManual() && !t.IsManual()
	isNewSchedule := !t.RotationSchedule.IsZero() && t.RotationSchedule.String() != old.RotationSchedule.String()
	if isFirst || isNewSchedule {
		t.CountedFrom = time.Now()
	}
}
