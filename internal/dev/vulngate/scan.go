package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
)

// excused are advisories about the Docker daemon that name no function, so that
// govulncheck counts the initialisation of Docker's client as a call. SECURITY.md has more.
var excused = []string{"GO-2026-4883", "GO-2026-4887"}

// initialiser matches a package's initialisation, and the function literals in it.
var initialiser = regexp.MustCompile(`^init([$#]\d+)*$`)

// lazyRegexp is called by that initialisation. It uses a sync.Once, so govulncheck
// also takes any other use of one for a call to it.
const lazyRegexp = "github.com/docker/docker/internal/lazyregexp"

// reach is how near the plugin comes to an advisory's code.
type reach int

const (
	notLinked reach = iota
	notCalled
	onlyInitialised
	called
)

func (r reach) String() string {
	return [...]string{"not linked", "linked, not called", "only initialised", "CALLED"}[r]
}

// message is as much of govulncheck's output as is needed.
type message struct {
	Config *struct {
		GoVersion string `json:"go_version"`
		DB        string
	}
	OSV     *struct{ ID, Summary string }
	Finding *finding
}

type finding struct {
	OSV   string
	Fixed string `json:"fixed_version"`
	// Trace leads from the advisory's code up to the plugin's.
	Trace []struct{ Module, Package, Function string }
}

func (f finding) reach() reach {
	switch {
	case f.Trace[0].Package == "":
		return notLinked
	case f.Trace[0].Function == "":
		return notCalled
	case slices.Contains(excused, f.OSV) && f.Fixed == "" && f.isInInitialisation():
		return onlyInitialised
	default:
		return called
	}
}

func (f finding) isInInitialisation() bool {
	return initialiser.MatchString(f.Trace[0].Function) || f.Trace[0].Package == lazyRegexp
}

// scan has the nearest finding of each advisory, by id.
type scan struct {
	goVersion, database string
	summaries           map[string]string
	nearest             map[string]finding
}

func readScan(output io.Reader) (scan, error) {
	s := scan{summaries: map[string]string{}, nearest: map[string]finding{}}
	for decoder := json.NewDecoder(output); decoder.More(); {
		var m message
		if err := decoder.Decode(&m); err != nil {
			return scan{}, fmt.Errorf("reading govulncheck's output: %w", err)
		}
		switch {
		case m.Config != nil:
			s.goVersion = m.Config.GoVersion
			s.database = m.Config.DB
		case m.OSV != nil:
			s.summaries[m.OSV.ID] = m.OSV.Summary
		case m.Finding != nil && len(m.Finding.Trace) == 0:
			return scan{}, fmt.Errorf("govulncheck does not say where it found %s", m.Finding.OSV)
		case m.Finding != nil:
			if known, ok := s.nearest[m.Finding.OSV]; !ok || m.Finding.reach() > known.reach() {
				s.nearest[m.Finding.OSV] = *m.Finding
			}
		}
	}
	// A real database has advisories for other versions of the standard library.
	if len(s.summaries) == 0 {
		return scan{}, errors.New("the database has no advisory for any version of the plugin's modules, " +
			"so nothing was checked")
	}
	return s, nil
}

// report lists every finding, and returns an error if the plugin calls any.
func (s scan) report(out io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "With %s, %d of the %d advisories for the plugin's modules in %s "+
		"apply to the versions in use.\n",
		s.goVersion, len(s.nearest), len(s.summaries), s.database)
	var failed []string
	for _, id := range slices.Sorted(maps.Keys(s.nearest)) {
		f := s.nearest[id]
		fix := "no fix"
		if f.Fixed != "" {
			fix = "fixed in " + f.Fixed
		}
		fmt.Fprintf(&text, "%s\t%s\t%s\t%s\t%s\n", id, f.reach(), f.Trace[0].Module, fix, s.summaries[id])
		if f.reach() == called {
			failed = append(failed, id)
		}
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	_, err := io.WriteString(table, text.String())
	err = errors.Join(err, table.Flush())
	if err == nil && len(failed) > 0 {
		return fmt.Errorf("the plugin calls the code of %s; move to the fixed versions", strings.Join(failed, ", "))
	}
	return err
}
