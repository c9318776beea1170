package acceptance

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// kubernetes is etcd, an API server and the Vault Secrets Operator on loopback. It runs no pods.
type kubernetes struct {
	url, token string
	http       *http.Client
}

// withOperator runs a test on a mount whose server takes the service accounts of a new cluster.
func withOperator(t *testing.T, test func(*stage, *kubernetes)) {
	t.Helper()
	slow(t)
	needs(t, "etcd", "kube-apiserver")
	operator := toolFrom(t, "VSO_BIN", "vault-secrets-operator")
	if os.Getenv("VSO_CRDS") == "" {
		t.Skip("SKIPPED: it needs the folder of the Vault Secrets Operator's CRDs in VSO_CRDS")
	}
	crds, err := filepath.Glob(filepath.Join(os.Getenv("VSO_CRDS"), "*.yaml"))
	require.NoError(t, err)
	require.NotEmpty(t, crds, "VSO_CRDS has no YAML files")

	withMount(t, func(s *stage) {
		k, certificate := s.startAPIServer(s.startEtcd())
		for _, crd := range crds {
			k.apply(s.t, "", textOf(s.t, crd))
		}
		s.eventually(patience, "the CRDs are served", func() bool {
			_, body := k.call(http.MethodGet, "/apis/secrets.hashicorp.com/v1beta1", "", "")
			return len(servedKind.FindAllString(body, -1)) == len(crds)
		})
		kubeconfig := s.file("kubeconfig", fmt.Sprintf(kubeconfigFormat, k.url, certificate, k.token))
		// An address of 0 turns the listener off.
		s.background(operator, "-kubeconfig="+kubeconfig, "-leader-elect=false", "-metrics-bind-address=0", "-health-probe-bind-address=0")

		k.apply(s.t, "default", "apiVersion: v1\nkind: ServiceAccount\nmetadata:\n  name: reviewer\n")
		status, body := k.call(http.MethodPost, "/api/v1/namespaces/default/serviceaccounts/reviewer/token", "application/json", "{}")
		require.Equal(s.t, http.StatusCreated, status, body)
		s.vault("auth", "enable", "kubernetes")
		s.vault("write", "auth/kubernetes/config", "kubernetes_host="+k.url, "kubernetes_ca_cert=@"+certificate, "disable_local_ca_jwt=true",
			"token_reviewer_jwt="+decoded[struct{ Status struct{ Token string } }](s.t, body).Status.Token)
		test(s, k)
	})
}

var servedKind = regexp.MustCompile(`"singularName": ?"\w+"`)

const kubeconfigFormat = `
apiVersion: v1
kind: Config
current-context: test
contexts: [{name: test, context: {cluster: test, user: test}}]
clusters: [{name: test, cluster: {server: %q, certificate-authority: %q}}]
users: [{name: test, user: {token: %q}}]
`

// background runs a program until the test ends, with none of our environment: it could name another cluster.
func (s *stage) background(program string, args ...string) *vaultserver.Process {
	command, log := s.command(s.dir, program, args...), filepath.Join(s.dir, filepath.Base(program)+".log")
	command.Env = []string{"HOME=" + s.dir}
	process, err := vaultserver.StartProcess(command, log)
	require.NoError(s.t, err)
	s.t.Cleanup(func() {
		if process.Crash(); s.t.Failed() {
			text := textOf(s.t, log)
			s.t.Logf("%s:\n%s", filepath.Base(log), text[max(0, len(text)-2000):])
		}
	})
	return process
}

func unusedAddress(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, listener.Close())
	return listener.Addr().String()
}

func (s *stage) startEtcd() (url string) {
	url, peer := "http://"+unusedAddress(s.t), "http://"+unusedAddress(s.t)
	s.background("etcd", "--data-dir=etcd", "--listen-client-urls="+url, "--advertise-client-urls="+url,
		"--listen-peer-urls="+peer, "--initial-advertise-peer-urls="+peer, "--initial-cluster=default="+peer)
	return url
}

// startAPIServer also returns the file of the certificate that the server made for itself.
func (s *stage) startAPIServer(etcd string) (k *kubernetes, certificate string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(s.t, err)
	der, err := x509.MarshalECPrivateKey(key)
	require.NoError(s.t, err)
	signer := s.file("accounts.key", string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der})))

	address := unusedAddress(s.t)
	host, port, _ := strings.Cut(address, ":")
	k = &kubernetes{url: "https://" + address, token: rand.Text()}
	server := s.background("kube-apiserver", "--etcd-servers="+etcd, "--cert-dir=certificates",
		"--bind-address="+host, "--secure-port="+port, "--advertise-address="+host, "--endpoint-reconciler-type=none",
		"--token-auth-file="+s.file("tokens.csv", k.token+",test,test,system:masters\n"), "--anonymous-auth=false",
		"--service-account-issuer="+k.url, "--service-account-key-file="+signer, "--service-account-signing-key-file="+signer,
		"--service-cluster-ip-range=127.1.0.0/24", "--enable-priority-and-fairness=false", "--profiling=false", "--watch-cache=false")

	certificate = filepath.Join(s.dir, "certificates", "apiserver.crt")
	s.eventually(3*patience, "the API server is ready", func() bool {
		require.False(s.t, hasExited(server), "the API server has exited")
		content, _ := os.ReadFile(certificate) // It is not there at first.
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(content)
		k.http = &http.Client{Timeout: patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
		defer k.http.CloseIdleConnections()
		status, _ := k.call(http.MethodGet, "/api/v1/namespaces/default", "", "")
		return status == http.StatusOK
	})
	return k, certificate
}

// call returns status 0 and the error's text if there is no reply.
func (k *kubernetes) call(method, path, contentType, body string) (status int, answer string) {
	request, err := http.NewRequest(method, k.url+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	request.Header.Set("Authorization", "Bearer "+k.token)
	request.Header.Set("Content-Type", contentType)
	reply, err := k.http.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = reply.Body.Close() }()
	content, err := io.ReadAll(reply.Body)
	if err != nil {
		return 0, err.Error()
	}
	return reply.StatusCode, string(content)
}

var manifestHead = regexp.MustCompile(`(?ms)^apiVersion: (\S+)\nkind: (\S+)\n.*?^  name: (\S+)`)

// apply does what kubectl apply does, and returns the path of the last object. An unknown field fails it.
func (k *kubernetes) apply(t *testing.T, namespace, manifest string) (path string) {
	t.Helper()
	for document := range strings.SplitSeq(manifest, "\n---\n") {
		head := manifestHead.FindStringSubmatch(document)
		if head == nil {
			continue // A licence comes before the first document.
		}
		if path = "/apis/" + head[1]; head[1] == "v1" {
			path = "/api/v1"
		}
		if namespace != "" {
			path += "/namespaces/" + namespace
		}
		path += "/" + strings.ToLower(head[2]) + "s/" + head[3]
		status, body := k.call(http.MethodPatch, path+"?fieldManager=test&fieldValidation=Strict", "application/apply-patch+yaml", document)
		require.Contains(t, []int{http.StatusOK, http.StatusCreated}, status, body)
	}
	require.NotEmpty(t, path, "the manifest has no object")
	return path
}
