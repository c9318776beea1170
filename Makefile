PLUGIN := vault-plugin-secrets-keepit
VERSION ?= $(shell sed -n 's/^var Version = "\(.*\)"/\1/p' version.go)
LINT_VERSION := v2.15.0
LINT := .tools/$(LINT_VERSION)/golangci-lint
FUZZ_TIME ?= 20s
# Only dist and vuln use this toolchain, which the go command downloads.
RELEASE_GO := go1.27.3
RELEASE_RUN := GOTOOLCHAIN=$(RELEASE_GO) CGO_ENABLED=0 go run -trimpath
DIST ?= dist

.PHONY: build demo dev test acceptance model fuzz bench lint dist vuln clean

# These flags are those of internal/dev/gobuild, so with RELEASE_GO this is the binary of a release.
build:
	CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '-s -w -X $(PLUGIN).Version=$(VERSION)' -o bin/ ./cmd/$(PLUGIN)

demo dev: build
	@CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/keepit-$@
	@bin/keepit-$@

# The race detector slows the model and the fault matrix tenfold, so they run in
# small under it and in full without it. acceptance/ runs last and verbosely, so
# that whatever it skips is seen.
test:
	go test -race -timeout 40m -short $$(go list ./... | grep -v /acceptance)
	go test -timeout 40m -run '^TestModel$$|AtEveryStep$$' ./internal/mounttest
	go test -race -timeout 40m -count 1 -v -short -parallel 4 ./acceptance

acceptance:
	go test -timeout 60m -count 1 -v -parallel 6 ./acceptance -need-server

model:
	go test -timeout 0 -count 1 -v -run '^TestModel$$' ./internal/mounttest -histories 100000

fuzz:
	@grep -r --include '*_test.go' -o '^func Fuzz[A-Za-z]*' . | while IFS=': ' read -r file _ target; do \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZ_TIME) "$$(dirname "$$file")" || exit 1; \
	done

bench:
	go run ./bench $(BENCH)
	$(if $(BENCH),,go test -run '^$$' -bench . -timeout 30m ./internal/mounttest)

lint: $(LINT)
	@unformatted=$$(gofmt -l .) && test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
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
