package route

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"vault-plugin-secrets-keepit/internal/base/text/plain"
)

// synonyms are names that people expect, and that are far from the field's.
var synonyms = map[string]string{"description": "descr"}

// neverSuggested switch a safeguard off.
var neverSuggested = []string{"force", "teardown"}

// suggest names a field only if the unknown one can hardly mean another, and
// otherwise lists them all. A guess could steer a role wider than was meant.
func suggest(unknown string, names []string) string {
	if len(names) == 0 {
		return "this route takes no fields"
	}
	typed := bare(unknown[:min(len(unknown), plain.MaxName)])
	typed = cmp.Or(synonyms[typed], typed)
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
	return "the fields are " + strings.Join(names, ", ")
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
