package keepitapi

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// resetFirstRequest speaks HTTP/2. It resets the first request with a code, and answers all others with an empty 200.
func resetFirstRequest(conn *tls.Conn, code http2.ErrCode, requests *atomic.Int64) {
	if _, err := io.ReadFull(conn, make([]byte, len(http2.ClientPreface))); err != nil {
		return
	}
	framer := http2.NewFramer(conn, conn)
	var ok bytes.Buffer
	err := errors.Join(framer.WriteSettings(), hpack.NewEncoder(&ok).WriteField(hpack.HeaderField{Name: ":status", Value: "200"}))
	for err == nil {
		var frame http2.Frame
		frame, err = framer.ReadFrame()
		data, isData := frame.(*http2.DataFrame)
		switch {
		case !isData || !data.StreamEnded():
		case requests.Add(1) == 1:
			err = framer.WriteRSTStream(data.StreamID, code)
		default:
			err = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: data.StreamID, BlockFragment: ok.Bytes(), EndHeaders: true, EndStream: true})
		}
	}
}

func TestAfterAnHTTP2ResetACreateIsSentAgainOnlyIfItWasNotProcessed(t *testing.T) {
	for code, repeated := range map[http2.ErrCode]bool{http2.ErrCodeProtocol: false, http2.ErrCodeRefusedStream: true} {
		for _, lastSpokeHTTP1 := range []bool{false, true} {
			var requests atomic.Int64
			server := httptest.NewUnstartedServer(nil)
			server.EnableHTTP2 = true
			server.Config.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){
				"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) { resetFirstRequest(conn, code, &requests) },
			}
			server.StartTLS()
			transport := NewTransport(Settings{BaseURL: server.URL, HTTP: NewHTTPTransport(someCertificate(), 1), Timeout: 10 * time.Second})
			transport.speaksHTTP1.Store(lastSpokeHTTP1)

			_, _, err := transport.Client(Credentials{}).CreateToken(t.Context(), "account", NewToken{Descr: "d", Name: "n", Password: "p"})
			if repeated && !lastSpokeHTTP1 {
				require.NoError(t, err)
				require.EqualValues(t, 2, requests.Load())
			} else {
				require.True(t, MayHaveActed(err), "%v: %v", code, err)
				require.EqualValues(t, 1, requests.Load())
			}
			server.CloseClientConnections()
			server.Close()
		}
	}
}
