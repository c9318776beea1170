package inventory_test

import (
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
)

func TestWhatAListedTokenIsToTheMount(t *testing.T) {
	save := func(t *testing.T, p *parts.Parts, r *store.Record) { require.NoError(t, p.Ledger.Save(t.Context(), r)) }
	for name, c := range map[string]struct {
		prepare func(*testing.T, *parts.Parts, *store.Record)
		want    []inventory.Relation
	}{
		"leased":    {prepare: save},
		"no record": {func(*testing.T, *parts.Parts, *store.Record) {}, []inventory.Relation{inventory.Orphan}},
		"renamed": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			save(t, p, r)
			p.Sim.RenameToken(r.Username, "renamed")
		}},
		"with a copy": {func(t *testing.T, p *parts.Parts, r *store.Record) {
			save(t, p, r)
			p.Sim.AddToken(keepitsim.Token{Descr: p.Marker(r.ID)})
		}, []inventory.Relation{inventory.Foreign}},
		"being issued": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			require.NoError(t, p.Ledger.Hold(t.Context(), &store.Record{ID: r.ID, Role: r.Role, State: store.Pending}, 0))
		}},
		"its reply was lost": {func(t *testing.T, p *parts.Parts, r *store.Record) {
			r.State, r.Username = store.Pending, ""
			save(t, p, r)
		}, []inventory.Relation{inventory.Unnamed}},
		"its record is not loaded": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			require.NoError(t, store.NewRecords(p.Storage).Put(t.Context(), r))
		}},
		"its record is damaged": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			require.NoError(t, p.Storage.Put(t.Context(), &logical.StorageEntry{Key: store.LedgerPrefix + "reader/" + r.ID, Value: []byte("{")}))
		}},
		"ended during the listing": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			require.NoError(t, p.Ledger.DeleteRecordOfGoneToken(t.Context(), r))
		}},
		"a static role's": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			require.NoError(t, p.Statics.Put(t.Context(), &store.StaticRole{Name: "s", Host: parts.Host, Username: r.Username}))
		}},
		"the new root": {prepare: func(t *testing.T, p *parts.Parts, r *store.Record) {
			cfg := p.Conn.Config
			token, _ := p.Sim.Token(r.Username)
			p.Sim.EditToken(r.Username, func(t *keepitsim.Token) { t.ACL = "MasterAdmin" })
			cfg.Username, cfg.Password = token.Name, token.Password
			_, err := p.Conns.Put(t.Context(), cfg)
			require.NoError(t, err)
		}},
	} {
		parts.Run(t, name, keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
			c.prepare(t, p, p.Token(""))
			look, err := p.Conn.Listing(t.Context(), p.Conn.AccountID, time.Now())
			require.NoError(t, err)
			search, err := p.Inventory.NewSearch(t.Context(), p.Conn)
			require.NoError(t, err)
			strays, err := search.Strays(t.Context(), look, "")
			require.NoError(t, err)
			var got []inventory.Relation
			for _, stray := range strays {
				got = append(got, stray.Relation)
			}
			require.Equal(t, c.want, got)
		})
	}
}

// The token's description was changed at Keepit, so only its name ties it to the record that has just gone.
func TestATokenThatWasDeletedDuringTheListingIsNotUnmanaged(t *testing.T) {
	parts.Run(t, "by its name", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		r := p.Token("")
		p.Sim.EditToken(r.Username, func(t *keepitsim.Token) { t.Descr = "no marker" })
		listing, err := p.Conn.Listing(t.Context(), p.Conn.AccountID, time.Now())
		require.NoError(t, err)
		search, err := p.Inventory.NewSearch(t.Context(), p.Conn)
		require.NoError(t, err)
		isUnmanaged := func() bool {
			found, err := search.Unmanaged(t.Context(), listing)
			require.NoError(t, err)
			return slices.ContainsFunc(found, func(f inventory.Found) bool { return f.Name == r.Username })
		}
		require.True(t, isUnmanaged())
		require.NoError(t, p.Ledger.DeleteRecordOfGoneToken(t.Context(), r))
		require.False(t, isUnmanaged())
	})
}
