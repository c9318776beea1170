package route

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"vault-plugin-secrets-keepit/internal/base/text/plain"
)

// neverSuggested switch a safeguard off.
var neverSuggested = []string{"force", "teardown"}

// suggest names a field only if the unknown one can hardly mean another, and
// otherwise lists them all. A guess could steer a role wider than was meant.
func suggest(unknown string, names []string) string {
	if len(names) == 0 {
		return "this route takes no fields"
	}
	typed := bare(unknown[:min(len(unknown), plain.MaxName)])
	all := "the fields are " + strings.Join(names, ", ")
	switch foreign := findForeignField(typed); {
	case slices.Contains(names, foreign.ours):
		return fmt.Sprintf("did you mean %q?", foreign.ours)
	case foreign.otherwise != "":
		return foreign.otherwise + "; " + all
	}
	var same, near []string
	for _, name := range names {
		switch known := bare(name); {
		case slices.Contains(neverSuggested, name):
		case known == typed:
			same = append(same, name)
		case len(known) > len(typed)+2 && strings.Contains(known, typed):
			near = append(near, name, name) // account_ids could be allowed_account_ids as well as account_id.
		case isTypo(typed, known) && !swapsLimit(typed, known):
			near = append(near, name)
		}
	}
	if len(same) == 1 {
		near = same
	}
	if len(near) == 1 {
		return fmt.Sprintf("did you mean %q?", near[0])
	}
	return all
}

func bare(name string) string {
	return strings.NewReplacer("_", "", "-", "", " ", "").Replace(strings.ToLower(name))
}

// isTypo allows one wrong letter in five, and two at most.
func isTypo(typed, known string) bool {
	return levenshtein.ComputeDistance(typed, known) <= min(len(typed), len(known), 10)/5
}

// swapsLimit tells min_tokens from max_tokens, which are two letters apart.
func swapsLimit(typed, known string) bool {
	return strings.HasPrefix(typed, "min") && strings.HasPrefix(known, "max")
}
