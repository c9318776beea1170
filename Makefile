PLUGIN := vault-plugin-secrets-keepit
VERSION ?= $(shell sed -n 's/^var Version = "\(.*\)"/\1/p' version.go)
LINT_VERSION := v2.15.0
LINT := .tools/$(LINT_VERSION)/golangci-lint
FUZZ_TIME ?= 20s
# Only dist and vuln use this toolchain, which the go command downloads.
RELEASE_GO := go1.27.3
RELEASE_RUN := GOTOOLCHAIN=$(RELEASE_GO) CGO_ENABLED=0 go run -trimpath
DIST ?= dist

# The conda-forge packages that the acceptance tests use. They are never linked or shipped.
PINS := vault@2.0.1 powershell@7.6.6 terraform@1.15.5 opentofu@1.11.5 terraform-provider-vault@5.9.0 \
	kubernetes-server@1.34.3 etcd@3.4.16
TOOLS ?= $(PINS)
pinned = $(or $(filter $(1)@%,$(PINS)),$(if $(findstring @,$(1)),$(1)),$(error $(1) is not one of $(PINS)))

.PHONY: build demo dev tools test acceptance model fuzz bench lint dist vuln clean

# These flags are those of internal/dev/gobuild, so with RELEASE_GO this is the binary of a release.
build:
	CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '-s -w -X $(PLUGIN).Version=$(VERSION)' -o bin/ ./cmd/$(PLUGIN)

demo dev: build
	@CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/keepit-$@
	@bin/keepit-$@

# TOOLS='vault powershell' installs just those, and TOOLS=vault@1.21.4 another version.
tools:
	@for pin in $(foreach tool,$(TOOLS),$(call pinned,$(tool))); do \
		dir="$$PWD/.tools/$${pin%@*}"; \
		test -e "$$dir/$$pin" && continue; \
		command -v micromamba >/dev/null || { echo "make tools needs micromamba: https://mamba.readthedocs.io" >&2; exit 1; }; \
		echo "Installing $$pin"; \
		rm -rf "$$dir" && \
		micromamba create --quiet --yes --prefix "$$dir" --override-channels --channel conda-forge "$${pin%@*}==$${pin#*@}" && \
		touch "$$dir/$$pin" || exit 1; \
	done

# The race detector slows the model, the fault matrix and the recovery matrix
# tenfold, so they run in small under it and in full without it. acceptance/ runs
# last and verbosely, so that whatever it skips is seen.
test:
	go test -race -timeout 40m -short $$(go list ./... | grep -v /acceptance)
	go test -timeout 40m -run '^TestModel$$|AtEveryStep$$|EachMisbehaviour$$' ./internal/dev/mounttest
	go test -race -timeout 40m -count 1 -v -short -parallel 4 ./acceptance $(ACCEPTANCE)

acceptance:
	go test -timeout 60m -count 1 -v -parallel 6 ./acceptance -need-server

model:
	go test -timeout 0 -count 1 -v -run '^TestModel$$' ./internal/dev/mounttest -histories 100000

fuzz:
	@grep -r --include '*_test.go' -o '^func Fuzz[A-Za-z]*' . | while IFS=': ' read -r file _ target; do \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZ_TIME) "$$(dirname "$$file")" || exit 1; \
	done

# BENCH='storm scale' runs just those in a real server. The loads of TestLoadOf
# run in fake time, which Go offers to tests and not to benchmarks.
bench:
	PATH="$$PWD/.tools/vault/bin:$$PATH" go run ./bench $(BENCH)
	$(if $(BENCH),,go test -count 1 -v -run '^TestLoadOf' ./internal/dev/mounttest)
	$(if $(BENCH),,go test -run '^$$' -bench . -timeout 30m ./internal/dev/mounttest)

lint: $(LINT)
	@unformatted=$$(gofmt -l *.go */) && test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go vet ./...
	$(LINT) run

$(LINT):
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

dist:
	$(RELEASE_RUN) ./cmd/keepit-dist -version $(VERSION) -out '$(DIST)' $(if $(PLATFORMS),-platforms '$(PLATFORMS)')

vuln:
	$(RELEASE_RUN) ./internal/dev/vulngate $(if $(VULN_DB),-db '$(VULN_DB)')

clean:
	rm -rf bin dist .tools
