package acceptance

import (
	"cmp"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	codeBlock    = regexp.MustCompile("(?s)```.*?```")
	localLink    = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	headingLine  = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchors = regexp.MustCompile(`[^a-z0-9 _-]`)
)

func proseOf(t *testing.T, page string) string {
	t.Helper()
	return codeBlock.ReplaceAllString(textOf(t, page), "")
}

// anchorsOf returns the names by which GitHub links to a page's headings.
func anchorsOf(t *testing.T, page string) (anchors []string) {
	t.Helper()
	for _, heading := range headingLine.FindAllStringSubmatch(proseOf(t, page), -1) {
		anchors = append(anchors, strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return anchors
}

func TestEveryLinkInTheDocsLeadsSomewhereAndTheREADMEToEveryPage(t *testing.T) {
	var pages []string
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/*/*.md"} {
		found, err := filepath.Glob(inProject(t, pattern))
		require.NoError(t, err)
		require.NotEmpty(t, found, pattern)
		pages = append(pages, found...)
	}
	var indexed []string
	for _, page := range pages {
		for _, link := range localLink.FindAllStringSubmatch(proseOf(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if found, _ := filepath.Glob(target); assert.NotEmpty(t, found, "%s links to %s", page, link[1]) && link[2] != "" {
				assert.Contains(t, anchorsOf(t, target), link[2], "%s links into %s", page, target)
			}
			if filepath.Base(page) == "README.md" {
				indexed = append(indexed, target)
			}
		}
	}
	assert.Subset(t, append(indexed, inProject(t, "README.md")), pages)
}
