package server

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
)

// askedView counts the questions for the mount's maximum lease.
type askedView struct {
	logical.StaticSystemView
	asked int
}

func (v *askedView) MaxLeaseTTL() time.Duration {
	v.asked++
	return v.MaxLeaseTTLVal
}

func TestABusyMountAsksForItsMaximumLeaseTwiceIn100ms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		own := &askedView{StaticSystemView: logical.StaticSystemView{MaxLeaseTTLVal: time.Hour}}
		view := NewView(own, hclog.NewNullLogger())
		for range 100 {
			require.Equal(t, time.Hour, view.MaxLeaseTTL())
			time.Sleep(time.Millisecond)
		}
		require.Equal(t, 2, own.asked)
	})
}
