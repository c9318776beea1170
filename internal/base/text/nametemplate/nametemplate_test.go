package nametemplate

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func render(source string) (string, error) {
	t, err := Parse(source)
	if err != nil {
		return "", err
	}
	return t.Render(Data{RoleName: "reader", DisplayName: "Åse <{{.ACL}}>"})
}

func TestVaultsTemplateFunctionsWork(t *testing.T) {
	for source, want := range map[string]string{
		`{{.RoleName | uppercase | truncate 4}}`:             `^READ$`,
		`{{printf "%s-%s" .RoleName (random 8)}}`:            `^reader-[a-zA-Z0-9]{8}$`,
		`{{.RoleName | replace "e" "3" | base64}}`:           `^cjNhZDNy$`,
		`{{if .EntityID}}{{.EntityID}}{{else}}nobody{{end}}`: `^nobody$`,
		`{{timestamp "2006"}} {{.DisplayName}}`:              `^\d{4} Åse <\{\{\.ACL\}\}>$`,
		`[{{.DisplayName | truncate 1}}]`:                    `^\[\]$`,
	} {
		got, err := render(source)
		require.NoError(t, err, source)
		require.Regexp(t, want, got)
	}
}

func TestATemplateCannotRunOrGrowWithoutBound(t *testing.T) {
	for source, want := range map[string]string{
		strings.Repeat("x", maxSource+1):                              "at most 4096 bytes",
		`{{range 9999999999}}{{end}}`:                                 "not allowed",
		`{{if 1}}{{else}}{{with 1}}{{range 9}}{{end}}{{end}}{{end}}`:  "not allowed",
		`{{define "a"}}{{template "a"}}{{end}}{{template "a"}}`:       "not allowed",
		`{{define "template"}}{{range 9}}{{end}}{{end}}`:              "not allowed",
		`{{random 2000000000}}`:                                       "between 1 and 1024",
		`{{random -1}}`:                                               "between 1 and 1024",
		`{{printf "%999999d" 1}}`:                                     "longer than 1024",
		`{{printf "%*d" 999999 1}}`:                                   "longer than 1024",
		`{{"a"` + strings.Repeat(`|base64`, 500) + `}}`:               "longer than 1024",
		`{{"<"` + strings.Repeat(`|js`, 500) + `}}`:                   "longer than 1024",
		`{{"a"` + strings.Repeat(`|replace "" "aaaa"`, 100) + `}}`:    "longer than 1024",
		`{{$a := "a"}}` + strings.Repeat(`{{$a = print $a $a}}`, 100): "longer than 1024",
		`{{.Nope}}`: "Nope",
		`{{`:        "unclosed action",
	} {
		_, err := render(source)
		require.ErrorContains(t, err, want, source)
	}
}
