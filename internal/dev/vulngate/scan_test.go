package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	inModule  = `{"module":"m"}`
	inPackage = `{"module":"m","package":"m/p"}`
	fromInit  = `{"module":"m","package":"m/p","function":"init"},{"module":"plugin","package":"main","function":"init"}`
	fromOnce  = `{"module":"m","package":"` + lazyRegexp + `","function":"build"},{"module":"plugin","package":"main","function":"main"}`
	fromPool  = `{"module":"m","package":"m/p","function":"init$1"},{"module":"plugin","package":"main","function":"main"}`
	fromMain  = `{"module":"m","package":"m/p","function":"initClient"},{"module":"plugin","package":"main","function":"main"}`
)

func outputWith(id, fixed string, traces ...string) string {
	output := fmt.Sprintf(`{"config":{"go_version":"go1.2.3"}} {"osv":{"id":%q,"summary":"A flaw"}}`, id)
	for _, trace := range traces {
		output += fmt.Sprintf(`{"finding":{"osv":%q,"fixed_version":%q,"trace":[%s]}}`, id, fixed, trace)
	}
	return output
}

func TestOnlyAnAdvisoryThatIsCalledFails(t *testing.T) {
	for name, test := range map[string]struct {
		output string
		want   reach
	}{
		"in a package that is left out": {outputWith("GO-1", "", inModule), notLinked},
		"in a function nobody calls":    {outputWith("GO-1", "v2", inModule, inPackage), notCalled},
		"called":                        {outputWith("GO-1", "v2", inModule, inPackage, fromMain), called},
		"initialised without an excuse": {outputWith("GO-1", "", fromInit), called},
		"excused":                       {outputWith(excused[0], "", inModule, fromInit, fromOnce, fromPool), onlyInitialised},
		"excused, but also called":      {outputWith(excused[0], "", fromInit, fromMain, fromInit), called},
		"excused, but there is a fix":   {outputWith(excused[0], "v2", fromInit), called},
	} {
		t.Run(name, func(t *testing.T) {
			found, err := readScan(strings.NewReader(test.output))
			require.NoError(t, err)
			var shown strings.Builder
			err = found.report(&shown)
			require.Equal(t, test.want == called, err != nil, err)
			require.Regexp(t, `(?m)^GO-\S+ +`+test.want.String()+` +m .*A flaw$`, shown.String())
		})
	}
}

func TestAScanThatCheckedNothingFails(t *testing.T) {
	for output, cause := range map[string]string{
		``:                           "nothing was checked",
		`{"config":{}}`:              "nothing was checked",
		`{"osv":`:                    "reading govulncheck's output",
		`{"finding":{"osv":"GO-1"}}`: "where it found GO-1",
	} {
		_, err := readScan(strings.NewReader(output))
		require.ErrorContains(t, err, cause)
	}
}

func TestSECURITYExplainsEachExcuse(t *testing.T) {
	page, err := os.ReadFile("../../../SECURITY.md")
	require.NoError(t, err)
	for _, id := range excused {
		require.Contains(t, string(page), id)
	}
}
