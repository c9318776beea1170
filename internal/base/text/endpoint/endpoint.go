// Package endpoint turns what an operator types as a Keepit host into a base URL.
package endpoint

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	domain  = ".keepit.com"
	maxText = 2048
)

var (
	regions  = []string{"au-sy", "ca-tr", "ch-zh", "de-fr", "dk-co", "uk-ld", "us-dc", "ws"}
	hostName = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_-]*[a-z0-9])?(\.[a-z0-9_]([a-z0-9_-]*[a-z0-9])?)*$`)

	// The text may hold a password, so these errors do not repeat it.
	errShape       = errors.New("it is not a region, host name or URL; write it like dk-co or https://dk-co.keepit.com")
	errCredentials = errors.New("it has credentials in it; give them as username and password")
)

// URL is a scheme, a host and perhaps a port, in one spelling and with no path.
type URL string

// Parse reads a region, a host name or a URL. It drops a path, query or
// fragment, and reports whether there was one.
func Parse(text string) (base URL, droppedPath bool, err error) {
	text = strings.TrimSpace(text)
	if len(text) > maxText {
		return "", false, fmt.Errorf("it is longer than %d bytes", maxText)
	}
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	switch {
	case err == nil && u.User != nil, err != nil && strings.Contains(text, "@"):
		return "", false, errCredentials
	case err != nil:
		return "", false, errShape
	}

	host, loopback, err := readHost(u.Hostname())
	if err != nil {
		return "", false, err
	}
	if u.Scheme != "https" && (u.Scheme != "http" || !loopback) {
		return "", false, errors.New("use https://; plain http:// is for loopback only")
	}
	port, err := readPort(u)
	if err != nil {
		return "", false, err
	}
	droppedPath = strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != ""
	return URL(u.Scheme + "://" + host + port), droppedPath, nil
}

func readHost(name string) (host string, loopback bool, err error) {
	name = strings.TrimSuffix(strings.ToLower(name), ".")
	if ip, err := netip.ParseAddr(name); err == nil && ip.Zone() == "" {
		if ip.Is6() {
			return "[" + ip.String() + "]", ip.IsLoopback(), nil
		}
		return ip.String(), ip.IsLoopback(), nil
	}
	switch {
	case !hostName.MatchString(name):
		return "", false, errShape
	case name == "localhost":
		return name, true, nil
	case slices.Contains(regions, name):
		return name + domain, false, nil
	case name == "ws.keepit": // Keepit's PowerShell module spells the region so.
		return "ws" + domain, false, nil
	case !strings.Contains(name, "."):
		return "", false, fmt.Errorf("it is not a Keepit region; use one of %s, or a full host name",
			strings.Join(regions, ", "))
	}
	return name, false, nil
}

func readPort(u *url.URL) (string, error) {
	if u.Port() == "" {
		return "", nil
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	switch {
	case err != nil || port == 0:
		return "", errors.New("its port is not between 1 and 65535")
	case u.Scheme == "https" && port == 443, u.Scheme == "http" && port == 80:
		return "", nil
	}
	return ":" + strconv.FormatUint(port, 10), nil
}

// Hostname returns the host without its scheme, and with its port if it has one.
func (u URL) Hostname() string {
	_, host, _ := strings.Cut(string(u), "://")
	return host
}

// Region returns the Keepit region, or "" for a host outside keepit.com.
func (u URL) Region() string {
	region, ok := strings.CutSuffix(strings.TrimPrefix(string(u), "https://"), domain)
	if !ok || strings.Contains(region, ".") {
		return ""
	}
	return region
}
