package keepitsim

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"time"
)

// AnyPort is an address for Serve.
const AnyPort = "127.0.0.1:0"

// Server is a simulator on a loopback port, over TLS.
type Server struct {
	URL string
	// CACert is the PEM certificate that a client must trust.
	CACert string

	http   *http.Server
	client *http.Client
}

// ServeOptions set a server up.
type ServeOptions struct {
	// Address must be on loopback. The default is AnyPort.
	Address string
	// HTTP2 offers HTTP/2 beside HTTP/1.1.
	HTTP2 bool
	// RSA gives the certificate a key of 2048 bits, in place of ECDSA's P-256.
	RSA bool
	// Front, if set, gets every request, as a gateway would. It passes on what it
	// likes to the simulator, which is an http.Handler.
	Front http.Handler
}

// Serve starts a server that speaks HTTP/1.1 only. It refuses an address off loopback.
func (s *Simulator) Serve(address string) (*Server, error) {
	return s.ServeWith(ServeOptions{Address: address})
}

// ServeThrough is Serve with a handler in front of the simulator.
func (s *Simulator) ServeThrough(address string, front http.Handler) (*Server, error) {
	return s.ServeWith(ServeOptions{Address: address, Front: front})
}

// ServeWith starts a server.
func (s *Simulator) ServeWith(o ServeOptions) (*Server, error) {
	if o.Front == nil {
		o.Front = s
	}
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(o.HTTP2)
	local, err := loopback(cmp.Or(o.Address, AnyPort))
	if err != nil {
		return nil, err
	}
	certificate, err := selfSigned(local.IP, o.RSA)
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenTCP("tcp", local)
	if err != nil {
		return nil, err
	}
	trusted := x509.NewCertPool()
	trusted.AddCert(certificate.Leaf)
	server := &Server{
		URL:    "https://" + listener.Addr().String(),
		CACert: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Leaf.Raw})),
		client: &http.Client{
			Timeout:   time.Minute,
			Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}},
		},
		http: &http.Server{
			Handler: o.Front, ReadHeaderTimeout: time.Minute, ConnState: s.noteConnection,
			Protocols: &protocols, TLSConfig: &tls.Config{Certificates: []tls.Certificate{certificate}},
			ErrorLog: log.New(io.Discard, "", 0), // Clients that hang up are part of many tests.
		},
	}
	go func() {
		_ = server.http.ServeTLS(listener, "", "") // It ends with Close.
	}()
	return server, nil
}

// Close ends the server and its connections.
func (s *Server) Close() {
	s.client.CloseIdleConnections()
	_ = s.http.Close() // Nothing can be done about a listener that will not close.
}

// SignIn tries credentials over the network, as an application would. It returns
// the status of GET /users/ and, if they work, their acl.
func (s *Server) SignIn(c Credentials) (status int, acl string, err error) {
	req, err := http.NewRequest(http.MethodGet, s.URL+"/users/", nil)
	if err != nil {
		return 0, "", err
	}
	req.SetBasicAuth(c.Name, c.Password)
	resp, err := s.client.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = resp.Body.Close() }()
	_, err = io.Copy(io.Discard, resp.Body)
	return resp.StatusCode, resp.Header.Get(ACLHeader), err
}

// EngineConfig is what the engine's config route needs to reach a server.
type EngineConfig struct {
	Host     string `json:"host"`
	Username string `json:"username"`
	Password string `json:"password"`
	CACert   string `json:"ca_cert"`
}

// Fields returns the config as the data of a request.
func (c EngineConfig) Fields() map[string]any {
	return map[string]any{"host": c.Host, "username": c.Username, "password": c.Password, "ca_cert": c.CACert}
}

// EngineConfig returns the config of a mount with this root.
func (s *Server) EngineConfig(root Credentials) EngineConfig {
	return EngineConfig{Host: s.URL, Username: root.Name, Password: root.Password, CACert: s.CACert}
}

func (s *Simulator) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	r, err := s.exchange(req)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	for name, values := range r.header() {
		w.Header()[name] = values
	}
	w.WriteHeader(r.status)
	_, _ = io.WriteString(w, r.body) // The client may be gone.
}

func (s *Simulator) noteConnection(_ net.Conn, state http.ConnState) {
	if state == http.StateNew {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.connections++
	}
}

func loopback(address string) (*net.TCPAddr, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	if host == "" || host == "localhost" {
		host = "127.0.0.1"
	}
	if !net.ParseIP(host).IsLoopback() {
		return nil, fmt.Errorf("the simulator listens only on loopback, not on %s", host)
	}
	return net.ResolveTCPAddr("tcp", net.JoinHostPort(host, port))
}
