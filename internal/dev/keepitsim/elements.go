package keepitsim

import (
	"encoding/xml"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"
)

var timeShape = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$`)

// elements are the children of a request's root element.
type elements map[string]string

func (e elements) has(name string) bool {
	_, found := e[name]
	return found
}

func readElements(call Call, root string, known ...string) (elements, error) {
	if call.Header.Get("Content-Type") != mediaXML {
		return nil, errors.New("the Content-Type must be " + mediaXML)
	}
	var body struct {
		XMLName  xml.Name
		Children []struct {
			XMLName xml.Name
			Text    string     `xml:",chardata"`
			Nested  []xml.Name `xml:",any"`
		} `xml:",any"`
	}
	if xml.Unmarshal([]byte(call.Body), &body) != nil || body.XMLName.Local != root {
		return nil, fmt.Errorf("the body must be a well-formed <%s>", root)
	}
	found := elements{}
	for _, child := range body.Children {
		name := child.XMLName.Local
		if !slices.Contains(known, name) || found.has(name) || len(child.Nested) > 0 {
			return nil, fmt.Errorf("<%s> is unknown, repeated or not text", name)
		}
		found[name] = child.Text
	}
	return found, found.checkForms()
}

func (e elements) checkForms() error {
	for _, flag := range []string{"primary", "singleuse"} {
		if e.has(flag) && e[flag] != "true" && e[flag] != "false" {
			return fmt.Errorf("<%s> must be true or false", flag)
		}
	}
	if _, valid := afterPeriod(time.Time{}, e["lifetime"]); e.has("lifetime") && !valid {
		return errors.New("<lifetime> must be an ISO 8601 period without weeks or fractions")
	}
	if e.has("expires") && (e.expires().IsZero() || !timeShape.MatchString(e["expires"])) {
		return errors.New("<expires> must be YYYY-MM-DDTHH:MM:SSZ")
	}
	return nil
}

// expires is the zero time if the element is missing or malformed.
func (e elements) expires() time.Time {
	t, _ := time.Parse(timeLayout, e["expires"])
	return t
}
