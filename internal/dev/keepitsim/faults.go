package keepitsim

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"
)

// FaultKind is a way for a call to go wrong.
type FaultKind string

// The kinds of fault. Those from StatusAfter on let the call take effect.
const (
	Refuse FaultKind = "refuse" // the connection fails
	Status FaultKind = "status" // the reply is Fault.Status
	Hang   FaultKind = "hang"   // no reply comes
	HTML   FaultKind = "html"   // the reply is a web page with status 200
	Echo   FaultKind = "echo"   // the reply is 400 and repeats the request, passwords included

	ErrorUnder200     FaultKind = "error-under-200"     // the reply is an <error> with status 200
	ForbiddenUnder200 FaultKind = "forbidden-under-200" // the reply is "Forbidden" with status 200

	// A gateway may answer 200 in words of its own, which are neither Keepit's success nor its refusal.
	GatewayText FaultKind = "gateway-text" // "Service temporarily unavailable"
	GatewayJSON FaultKind = "gateway-json" // {"status":"error"}
	GatewayPage FaultKind = "gateway-page" // a web page without <html

	StatusPage FaultKind = "status-page" // the reply is a web page with Fault.Status, as a firewall's is

	StatusAfter FaultKind = "status-after"
	HangAfter   FaultKind = "hang-after"
	HTMLAfter   FaultKind = "html-after"
	Cut         FaultKind = "cut"      // the connection is cut
	Late        FaultKind = "late"     // the connection is cut, and the call lands after Fault.Delay
	Half        FaultKind = "half"     // the reply stops halfway
	Oversize    FaultKind = "oversize" // the reply has 2 MiB of padding

	GatewayTextAfter FaultKind = "gateway-text-after"
	GatewayJSONAfter FaultKind = "gateway-json-after"
	GatewayPageAfter FaultKind = "gateway-page-after"

	StatusLate FaultKind = "status-late" // the reply is Fault.Status, and the call lands after Fault.Delay
	Slow       FaultKind = "slow"        // the call takes Fault.Delay longer, and is answered as usual
)

// FaultKinds returns every kind of fault.
func FaultKinds() []FaultKind {
	return []FaultKind{
		Refuse, Status, Hang, HTML, Echo, ErrorUnder200, ForbiddenUnder200,
		GatewayText, GatewayJSON, GatewayPage, StatusPage,
		StatusAfter, HangAfter, HTMLAfter, Cut, Late, Half, Oversize,
		GatewayTextAfter, GatewayJSONAfter, GatewayPageAfter, StatusLate, Slow,
	}
}

// Fault is what goes wrong with one call. The zero Fault is none.
type Fault struct {
	Kind       FaultKind
	Status     int
	RetryAfter string
	Delay      time.Duration
}

var (
	errRefused = errors.New("connection refused")
	errCut     = errors.New("connection reset by peer")

	padding = sync.OnceValue(func() string { return strings.Repeat(" ", 2<<20) })
)

// weather is what lies between a client and the simulator. Simulator.mu guards it.
type weather struct {
	latency   time.Duration
	latencyOf map[Op]time.Duration
	down      bool
	queued    map[Op][]Fault
	choose    func(Call) Fault
	gossip    func(Call) string
}

// SetLatency delays each call by d: half before it takes effect, and half after.
func (s *Simulator) SetLatency(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latency = d
}

// SetLatencyOf delays each call of one kind by d, on top of SetLatency.
func (s *Simulator) SetLatencyOf(op Op, d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latencyOf[op] = d
}

// SetDown has all connections refused, or accepted again.
func (s *Simulator) SetDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
}

// Inject has choose pick the fault of each call. It may use the simulator.
func (s *Simulator) Inject(choose func(Call) Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.choose = choose
}

// BreakAccount gives this fault to every call that names the account in its path,
// and to the sign-ins of its own tokens. The zero Fault mends it. An empty
// account stands for the main one.
func (s *Simulator) BreakAccount(account string, fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mustAccount(account).fault = fault
}

func (s *Simulator) faultOfAccount(call *Call) Fault {
	id := call.Account
	if caller := s.tokens[call.User]; call.Op == OpWhoAmI && caller != nil {
		id = caller.Account
	}
	if a := s.accounts[id]; a != nil {
		return a.fault
	}
	return Fault{}
}

// Gossip has every reply in plain text end with what say returns. It may use the simulator.
func (s *Simulator) Gossip(say func(Call) string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gossip = say
}

// FailNext gives the next calls of one kind these faults, one each.
func (s *Simulator) FailNext(op Op, faults ...Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queued[op] = append(s.queued[op], faults...)
}

// arrive counts a call, and returns its fault and latency.
func (s *Simulator) arrive(call *Call) (fault Fault, latency time.Duration) {
	s.mu.Lock()
	if s.down {
		s.mu.Unlock()
		return Fault{Kind: Refuse}, 0
	}
	s.calls[call.Op]++
	call.N = s.calls[call.Op]
	latency = s.latency + s.latencyOf[call.Op]
	observer := s.observer
	choose := s.choose
	fault = s.faultOfAccount(call)
	if fault != (Fault{}) {
		choose = nil
	} else if queue := s.queued[call.Op]; len(queue) > 0 {
		fault = queue[0]
		s.queued[call.Op] = queue[1:]
		choose = nil
	}
	s.mu.Unlock()

	if observer != nil {
		observer(*call)
	}
	if choose != nil {
		fault = choose(*call)
	}
	if fault.Kind == Slow {
		latency += fault.Delay
	}
	return fault, latency
}

// exchange answers a request. An error stands for a connection that failed.
func (s *Simulator) exchange(req *http.Request) (reply, error) {
	call, err := readCall(req)
	if err != nil {
		return reply{}, err
	}
	fault, latency := s.arrive(&call)
	if fault.Kind == Refuse {
		return reply{}, errRefused
	}
	if err := sleep(req.Context(), latency/2); err != nil {
		return reply{}, err
	}
	date := s.Now()
	r, err := s.suffer(req.Context(), call, fault)
	if err != nil {
		return reply{}, err
	}
	s.mu.Lock()
	say := s.gossip
	s.mu.Unlock()
	r.date = date
	if say != nil && r.contentType == mediaText {
		r.body += " " + say(call)
	}
	return r, sleep(req.Context(), latency/2)
}

func (s *Simulator) suffer(ctx context.Context, call Call, fault Fault) (r reply, err error) {
	switch fault.Kind {
	case Status, Hang, HTML, Echo, ErrorUnder200, ForbiddenUnder200:
	case GatewayText, GatewayJSON, GatewayPage, StatusPage:
	case Late, StatusLate:
		time.AfterFunc(fault.Delay, func() { s.handle(call) })
	default:
		r = s.handle(call)
		if r.render != nil {
			r.body = r.render()
		}
	}

	switch fault.Kind {
	case Status, StatusAfter, StatusLate:
		r = plainText(fault.Status, http.StatusText(fault.Status))
		r.retryAfter = fault.RetryAfter
	case Hang, HangAfter:
		<-ctx.Done()
		err = ctx.Err()
	case HTML, HTMLAfter:
		r = webPage(http.StatusOK, "<!DOCTYPE html>\n<html><body><h1>Back soon</h1></body></html>")
	case Echo:
		echo := fmt.Sprint(call.password, " ", call.Header.Get("Authorization"), " ", call.Body)
		r = plainText(http.StatusBadRequest, echo)
	case ErrorUnder200:
		r = errorDocument(http.StatusOK, "FAILED", "The request could not be carried out")
	case ForbiddenUnder200:
		r = plainText(http.StatusOK, "Forbidden")
	case GatewayText, GatewayTextAfter:
		r = plainText(http.StatusOK, "Service temporarily unavailable")
	case GatewayJSON, GatewayJSONAfter:
		r = reply{status: http.StatusOK, contentType: "application/json", body: `{"status":"error"}`}
	case GatewayPage, GatewayPageAfter:
		r = webPage(http.StatusOK, "<head><title>Maintenance</title></head>\n<body><h1>Back soon</h1></body>")
	case StatusPage:
		r = webPage(fault.Status, "<!DOCTYPE html>\n<html><body><h1>The request was blocked</h1></body></html>")
	case Cut, Late:
		err = errCut
	case Half:
		r.body = r.body[:len(r.body)/2]
	case Oversize:
		r.body = padding() + r.body
	default:
	}
	return r, err
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
