package vaultserver

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-cleanhttp"
	"github.com/hashicorp/vault/api"
)

const patience = 2 * time.Minute

// Server is one running node.
type Server struct {
	*Process
	Program Program
	// Address and Token are the values for VAULT_ADDR and VAULT_TOKEN.
	Address, Token string
	// Dir holds its config, log and data. PluginDir is its plugin_directory.
	Dir, PluginDir string

	args []string
}

// StartDev starts a dev server, which keeps its data in memory and its files in dir.
func StartDev(ctx context.Context, program Program, dir string) (*Server, error) {
	return StartDevWith(ctx, program, dir, "")
}

// StartDevWith is StartDev with more lines in the server's config.
func StartDevWith(ctx context.Context, program Program, dir, config string) (*Server, error) {
	s, port, err := newServer(program, dir, filepath.Join(dir, "plugins"))
	if err != nil {
		return nil, err
	}
	s.Token = "dev-" + rand.Text()
	err = s.configure(config,
		"-dev", "-dev-no-store-token", "-dev-root-token-id="+s.Token, "-dev-listen-address="+address(port))
	if err != nil {
		return nil, err
	}
	// A dev server answers before it has made its root token and mounts.
	err = s.launch(ctx, func(ctx context.Context) error {
		_, err := s.Client().Logical().ReadWithContext(ctx, "sys/mounts/secret/tune")
		return err
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func newServer(program Program, dir, pluginDir string) (s *Server, port int, err error) {
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.MkdirAll(pluginDir, 0o700)); err != nil {
		return nil, 0, err
	}
	// The server refuses a plugin directory that is reached through a link, as macOS's /tmp is.
	if pluginDir, err = filepath.EvalSymlinks(pluginDir); err != nil {
		return nil, 0, err
	}
	port, err = freePorts()
	return &Server{Program: program, Address: "http://" + address(port), Dir: dir, PluginDir: pluginDir}, port, err
}

func (s *Server) configure(more string, args ...string) error {
	config := fmt.Sprintf("plugin_directory = %q\n%s\n", s.PluginDir, more)
	if s.Program.Product == "OpenBao" {
		config += "unsafe_allow_api_audit_creation = true\n"
	} else {
		config += "disable_mlock = true\n"
	}
	path := filepath.Join(s.Dir, "server.hcl")
	s.args = append([]string{"server", "-config=" + path}, args...)
	return os.WriteFile(path, []byte(config), 0o600)
}

// launch starts the process and waits until ready succeeds.
func (s *Server) launch(ctx context.Context, ready func(context.Context) error) (err error) {
	command := exec.Command(s.Program.Path, s.args...) //nolint:gosec // The user chose it.
	command.Env = append(environment(s.Dir), s.Program.Env...)
	if s.Process, err = StartProcess(command, s.LogPath()); err != nil {
		return err
	}
	if err = s.await(ctx, ready); err != nil {
		s.Crash()
	}
	return err
}

func (s *Server) await(ctx context.Context, try func(context.Context) error) error {
	if err := poll(ctx, s.Exited(), try); err != nil {
		return fmt.Errorf("%s did not become ready: %w\n%s", s.Program, err, s.LogTail())
	}
	return nil
}

// poll repeats try until it succeeds, giveUp is closed or patience runs out.
func poll(ctx context.Context, giveUp <-chan struct{}, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		err := try(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-giveUp:
			return err
		case <-ctx.Done():
			return err
		}
	}
}

// LogPath is where the server and its plugins log.
func (s *Server) LogPath() string { return filepath.Join(s.Dir, "server.log") }

// LogTail returns the end of the log.
func (s *Server) LogTail() string {
	log, _ := os.ReadFile(s.LogPath()) // No log is an empty one.
	return string(log[max(0, len(log)-2000):])
}

// Client returns a new client with the root token. It never retries, and ignores the environment.
func (s *Server) Client() *api.Client {
	transport := cleanhttp.DefaultPooledTransport()
	transport.Proxy = nil
	transport.MaxIdleConnsPerHost = 100
	// The API client follows redirects itself.
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	client, err := api.NewClient(&api.Config{
		Address:    s.Address,
		HttpClient: &http.Client{Transport: transport, CheckRedirect: noRedirects},
		Timeout:    patience,
	})
	if err != nil {
		panic(fmt.Errorf("a VAULT_ variable in the environment is malformed: %w", err))
	}
	client.ClearNamespace()
	client.SetToken(s.Token)
	return client
}

// Environment is that of a command that is to use this server as root.
func (s *Server) Environment() []string {
	return append(environment(s.Dir), "VAULT_ADDR="+s.Address, "VAULT_TOKEN="+s.Token)
}

// CLI returns a command of the server's own CLI, pointed at it.
func (s *Server) CLI(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, s.Program.Path, args...) //nolint:gosec // The user chose it.
	command.Env = s.Environment()
	command.Dir = s.Dir
	return command
}

// Write sends body, as JSON, to a path as root.
func (s *Server) Write(ctx context.Context, path string, body any) error {
	encoded, err := json.Marshal(body)
	if err == nil {
		_, err = s.Client().Logical().WriteBytesWithContext(ctx, path, encoded)
	}
	return err
}
