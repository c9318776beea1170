package mounttest

import (
	"flag"
	"os"
	"testing"
)

// TestMain seeds the property tests. -rapid.seed still chooses another seed.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "20261220"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
