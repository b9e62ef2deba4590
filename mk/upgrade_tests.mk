# make release-programs   builds the first release, for the tests of upgrades; every BUILD shares it
# make matrix             runs the tests of file systems, upgrades and buckets in full, where `make test` samples them
RELEASE_COMMIT := 898a5ae282f900aec29c9c48ede4c33695cdae49
RELEASE_BUILD := build/release

.PHONY: release-programs matrix

system: release-programs

release-programs: $(RELEASE_BUILD)/stagefs

# The sources go again, or this Makefile would include their .d files. `stagefs` comes last, as the mark.
$(RELEASE_BUILD)/stagefs:
	@git cat-file -e $(RELEASE_COMMIT) 2>/dev/null || { \
		echo "commit $(RELEASE_COMMIT) is not here, so the tests of upgrades will be skipped" >&2; exit 0; }; \
	set -e; source=$$(mktemp -d); trap 'rm -rf "$$source"' EXIT; \
	git archive $(RELEASE_COMMIT) | tar -x -C "$$source"; \
	$(MAKE) $(REMAKE_FLAGS) -s -C "$$source" all BUILD=build CFLAGS=-O1 CPPFLAGS= LDFLAGS= SANITIZE=; \
	mkdir -p $(@D); \
	for program in stagefs-pump stagefs-surrogate stagefs; do mv "$$source/build/$$program" $(@D); done

matrix:
	@scripts/install-packages.sh build demo test
	@STAGEFS_MATRIX=full $(MAKE) $(REMAKE_FLAGS) -s system \
		PYTEST_FLAGS="$(PYTEST_FLAGS) $(wildcard tests/system/test_matrix.py tests/system/test_upgrade*.py)"
	@STAGEFS_MATRIX=full $(MAKE) $(REMAKE_FLAGS) -s system PYTEST_FLAGS="$(PYTEST_FLAGS) -m 'back_ends or matrix_only'"
