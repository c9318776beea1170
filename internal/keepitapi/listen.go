package keepitapi

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

type listener struct{}

var (
	markup      = regexp.MustCompile(`^\W*<`)
	elementName = regexp.MustCompile(`<[a-z][a-z_-]*`)
)

// Listen returns a context whose calls report each reply's status and first words to hear.
// A result may hold a secret, so only the names of its elements are reported.
func Listen(ctx context.Context, hear func(reply string)) context.Context {
	return context.WithValue(ctx, listener{}, hear)
}

func overhear(ctx context.Context, resp *http.Response, call *call, who Credentials) {
	hear, ok := ctx.Value(listener{}).(func(string))
	if !ok {
		return
	}
	body := bufio.NewReader(resp.Body)
	start, _ := body.Peek(body.Size()) // A reply that is cut short fails when it is read.
	text, isError := errorText(start)
	// Whatever form the reply to a create has, it may hold a password.
	if !isError && (markup.MatchString(text) || (call.name == "create" && resp.StatusCode/100 == 2)) {
		names := elementName.FindAllString(text[:strings.LastIndex(text, ">")+1], -1)
		slices.Sort(names)
		text = "with elements " + strings.ReplaceAll(strings.Join(slices.Compact(names), " "), "<", "")
	}
	hear(strings.TrimSpace(fmt.Sprintf("%s: HTTP %d %s", call.name, resp.StatusCode, excerpt(text, call, who))))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{body, resp.Body}
}
