package keepitapi

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// overTLS returns a client of a simulator on a real socket, behind front if there is one.
func overTLS(t *testing.T, front http.Handler) (Client, *keepitsim.Simulator, *keepitsim.Server) {
	t.Helper()
	sim := keepitsim.New(keepitsim.Options{})
	if front == nil {
		front = sim
	}
	server, err := sim.ServeThrough(keepitsim.AnyPort, front)
	require.NoError(t, err)
	t.Cleanup(server.Close)
	client := Client{
		transport: NewTransport(Settings{BaseURL: server.URL, HTTP: NewHTTPTransport(server.CACert, maxConnections), Timeout: time.Minute}),
		identity:  Credentials{sim.Root().Name, sim.Root().Password},
	}
	t.Cleanup(client.transport.Close)
	return client, sim, server
}

// inProcess runs a test with a client of a simulator, in fake time.
func inProcess(t *testing.T, perSecond float64, test func(*testing.T, Client, *keepitsim.Simulator)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		sim := keepitsim.New(keepitsim.Options{})
		test(t, Client{
			transport: NewTransport(Settings{BaseURL: testHost, HTTP: sim.Transport(), Timeout: defaultTimeout, PerSecond: perSecond}),
			identity:  Credentials{sim.Root().Name, sim.Root().Password},
		}, sim)
	})
}

// dialling returns a client with the real pool, whose connections come from dial.
func dialling(t *testing.T, bound int, dial func() net.Conn) Client {
	t.Helper()
	pool, ok := NewHTTPTransport("", bound).(*http.Transport)
	require.True(t, ok)
	pool.Proxy, pool.DialContext = nil, func(context.Context, string, string) (net.Conn, error) { return dial(), nil }
	return NewTransport(Settings{BaseURL: "http://keepit.test", HTTP: pool, Timeout: time.Minute}).Client(Credentials{})
}

func createOne(client Client, sim *keepitsim.Simulator) error {
	_, _, err := client.CreateToken(context.Background(), sim.AccountID(), NewToken{Descr: "d"})
	return err
}

func TestACertificateIsAlwaysVerified(t *testing.T) {
	client, sim, _ := overTLS(t, nil)
	for _, trusted := range []string{"", someCertificate()} {
		client.transport.HTTP = NewHTTPTransport(trusted, maxConnections)
		err := createOne(client, sim)
		require.ErrorContains(t, err, "ca_cert")
		require.False(t, MayHaveActed(err))
	}
	require.Zero(t, sim.TotalCalls())
}

func TestARedirectIsNotFollowed(t *testing.T) {
	_, elsewhere, target := overTLS(t, nil)
	client, _, _ := overTLS(t, http.RedirectHandler(target.URL+"/users/", http.StatusTemporaryRedirect))
	_, err := client.WhoAmI(t.Context())
	require.ErrorContains(t, err, "never followed")
	require.Zero(t, elsewhere.Connections())
}

func TestAProxyIsUsed(t *testing.T) {
	var asked atomic.Value
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		asked.Store(req.Method + " " + req.Host)
		w.WriteHeader(http.StatusForbidden)
	}))
	defer proxy.Close()
	client, sim, server := overTLS(t, nil)
	pool, _ := client.transport.HTTP.(*http.Transport)
	// Go reads the proxy variables once, and never applies them to loopback.
	require.NotNil(t, pool.Proxy, "the proxy variables are ignored")
	pool.Proxy = func(*http.Request) (*url.URL, error) { return url.Parse(proxy.URL) }

	err := createOne(client.Once(), sim)
	require.Equal(t, "CONNECT "+strings.TrimPrefix(server.URL, "https://"), asked.Load())
	require.Error(t, err)
	require.False(t, MayHaveActed(err), "a proxy that refuses the tunnel has sent nothing")
}

func TestConnectionsAreKept(t *testing.T) {
	client, sim, _ := overTLS(t, nil)
	together(maxConnections+16, func(int) {
		for range 5 {
			if err := createOne(client, sim); err != nil {
				t.Error(err)
			}
		}
	})
	require.LessOrEqual(t, sim.Connections(), maxConnections)
}

func TestThePoolFollowsTheDemandUpToItsBound(t *testing.T) {
	for _, c := range []struct{ bound, calls, connections int }{{0, 3, 3}, {0, 256, 256}, {0, 600, 512}, {8, 20, 8}} {
		synctest.Test(t, func(t *testing.T) {
			var dials atomic.Int64
			client := dialling(t, c.bound, func() net.Conn {
				dials.Add(1)
				unanswered, _ := net.Pipe()
				return unanswered
			})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			for range c.calls {
				go func() { _ = client.DeleteToken(ctx, "account", "token") }()
			}
			synctest.Wait()
			require.EqualValues(t, c.connections, dials.Load(), "%+v", c)
			cancel()
			time.Sleep(time.Minute) // Connections that were opened too late for their call go idle.
		})
	}
}

func TestAnIdleConnectionIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		client := dialling(t, 0, func() net.Conn { return near })
		done := make(chan error, 1)
		go func() { done <- client.DeleteToken(t.Context(), "account", "token") }()

		requests := bufio.NewReader(far)
		_, err := http.ReadRequest(requests)
		require.NoError(t, err)
		_, err = io.WriteString(far, "HTTP/1.1 204 No Content\r\n\r\n")
		require.NoError(t, errors.Join(err, <-done))

		idleSince := time.Now()
		require.NoError(t, far.SetDeadline(idleSince.Add(time.Hour)))
		_, err = requests.ReadByte()
		require.ErrorIs(t, err, io.EOF)
		require.Equal(t, 30*time.Second, time.Since(idleSince))
	})
}

func TestACreateCutOffOnAKeptConnectionIsNotRepeated(t *testing.T) {
	client, sim, _ := overTLS(t, nil)
	require.NoError(t, createOne(client, sim))
	sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Cut})
	require.True(t, MayHaveActed(createOne(client, sim)))
	require.Equal(t, 2, sim.Calls(keepitsim.OpCreate))
}

func TestTheClientWorksOverHTTP2(t *testing.T) {
	sim := keepitsim.New(keepitsim.Options{})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.ProtoMajor != 2 {
			t.Errorf("the client speaks %s", req.Proto)
		}
		sim.ServeHTTP(w, req)
	}))
	server.EnableHTTP2, server.TLS = true, &tls.Config{}
	server.StartTLS()
	defer server.Close()
	client := Client{
		transport: NewTransport(Settings{BaseURL: server.URL, HTTP: NewHTTPTransport(someCertificate(), maxConnections), Timeout: time.Minute}),
		identity:  Credentials{sim.Root().Name, sim.Root().Password},
	}
	defer client.transport.Close()

	made, _, err := client.CreateToken(t.Context(), sim.AccountID(), NewToken{Descr: "d"})
	require.NoError(t, err)
	require.NoError(t, client.DeleteToken(t.Context(), sim.AccountID(), made.Username))
	sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Cut})
	require.True(t, MayHaveActed(createOne(client, sim)))
	require.Equal(t, 2, sim.Calls(keepitsim.OpCreate))
}

func TestOnlyWhatIsSafeIsRepeated(t *testing.T) {
	status := func(code int) keepitsim.Fault { return keepitsim.Fault{Kind: keepitsim.Status, Status: code} }
	for f, repeated := range map[keepitsim.Fault]struct{ create, delete bool }{
		{Kind: keepitsim.Refuse}: {true, true}, status(429): {true, true},
		{Kind: keepitsim.Cut}: {false, true}, status(500): {false, true}, status(503): {false, true},
		status(400): {false, false}, status(401): {false, false},
	} {
		inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
			sim.FailNext(keepitsim.OpCreate, f)
			sim.FailNext(keepitsim.OpDelete, f)
			require.Equal(t, repeated.create, createOne(client, sim) == nil, "%v", f)
			_ = client.DeleteToken(t.Context(), sim.AccountID(), sim.AddToken(keepitsim.Token{}).Name)
			require.Equal(t, repeated.delete, sim.Calls(keepitsim.OpDelete) == 2, "%v", f)
		})
	}
}

func TestRetryAfterIsHonouredInsideTheDeadline(t *testing.T) {
	for _, header := range []string{"7", "Sat, 01 Jan 2000 00:00:07 GMT"} {
		inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
			started := time.Now()
			sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Status, Status: 429, RetryAfter: header})
			require.NoError(t, createOne(client, sim))
			require.Equal(t, 7*time.Second, time.Since(started))

			sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Status, Status: 429, RetryAfter: "60"})
			for range 5 {
				require.Equal(t, http.StatusTooManyRequests, problem.StatusOf(createOne(client, sim)))
			}
			require.Equal(t, 3, sim.Calls(keepitsim.OpCreate), "Keepit was asked during its Retry-After")
			require.Less(t, time.Since(started), 8*time.Second, "a wait that cannot succeed was begun")
		})
	}
}

func TestRateLimitPacesCallsAndRefusesWhatCannotFit(t *testing.T) {
	inProcess(t, 2, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		sim.SetSwitches(switches{RateLimit: 2})
		var limited atomic.Int64
		together(100, func(int) {
			if err := createOne(client, sim); err != nil && problem.StatusOf(err) == http.StatusTooManyRequests && !MayHaveActed(err) {
				limited.Add(1)
			}
		})
		require.InDelta(t, 40, limited.Load(), 1)
		require.InDelta(t, 60, sim.Calls(keepitsim.OpCreate), 1)
	})
}

func TestRetriesPauseForDifferentTimes(t *testing.T) {
	inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		pauses := map[time.Duration]bool{}
		for range 10 {
			started := time.Now()
			sim.FailNext(keepitsim.OpWhoAmI, keepitsim.Fault{Kind: keepitsim.Cut})
			_, err := client.WhoAmI(t.Context())
			require.NoError(t, err)
			pauses[time.Since(started)] = true
		}
		require.Greater(t, len(pauses), 1, "clients that fail together would retry together")
	})
}

func TestRetriesEndWithTheRequestTimeout(t *testing.T) {
	inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		started := time.Now()
		sim.FailNext(keepitsim.OpWhoAmI, keepitsim.Fault{Kind: keepitsim.Cut}, keepitsim.Fault{Kind: keepitsim.Hang})
		_, err := client.WhoAmI(t.Context())
		require.ErrorContains(t, err, "no answer in time")
		require.Equal(t, defaultTimeout, time.Since(started))
	})
}

func TestAnEndlessReplyIsRefused(t *testing.T) {
	client, _, _ := overTLS(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		_, err := io.WriteString(w, map[bool]string{true: "<user><id>", false: "<tokens><token><descr>"}[req.URL.Path == "/users/"])
		for chunk := strings.Repeat("a", 1<<16); err == nil; {
			_, err = io.WriteString(w, chunk)
		}
	}))
	_, err := client.WhoAmI(t.Context())
	require.ErrorContains(t, err, "too large (over 1 MiB)")
	_, err = client.ListTokens(t.Context(), "account")
	require.ErrorContains(t, err, "too large (over 1 MiB)")
}

func TestAListingThatAnnouncesTooMuchIsNotRead(t *testing.T) {
	client, _, _ := overTLS(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "268435457")
	}))
	_, err := client.ListTokens(t.Context(), "account")
	require.ErrorContains(t, err, "too large (over 256 MiB)")
}

func TestASubaccountsRetryAfterHoldsNoOtherAccount(t *testing.T) {
	inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		client.transport.Account = sim.AccountID()
		busy, other := sim.AddSubaccount(), sim.AddSubaccount()
		answers := func(account string) bool {
			_, err := client.ListTokens(t.Context(), account)
			return err == nil
		}
		limit := keepitsim.Fault{Kind: keepitsim.Status, Status: 503, RetryAfter: "60"}
		sim.FailNext(keepitsim.OpList, limit)
		require.Equal(t, []bool{false, false, true, true}, []bool{answers(busy), answers(busy), answers(other), answers(sim.AccountID())})
		sim.FailNext(keepitsim.OpList, limit)
		require.Equal(t, []bool{false, false}, []bool{answers(sim.AccountID()), answers(other)})
	})
}

func TestAClosedTransportMakesNoCall(t *testing.T) {
	inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		client.transport.Closed = errors.New("another site")
		_, err := client.WhoAmI(t.Context())
		require.Same(t, client.transport.Closed, err)
		require.Same(t, client.transport.Closed, createOne(client, sim))
		require.Zero(t, sim.TotalCalls())
	})
}

func TestTheBacklogIsHowLongTheRateLimitWouldHoldACall(t *testing.T) {
	for perSecond, want := range map[float64]time.Duration{0: 0, 2: 2 * time.Second} {
		inProcess(t, perSecond, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
			require.Zero(t, client.Limiter().Backlog(pace.Request))
			for range 4 {
				go func() { _ = createOne(client, sim) }()
			}
			synctest.Wait()
			require.Equal(t, want, client.Limiter().Backlog(pace.Request))
			time.Sleep(want + time.Second)
		})
	}
}
