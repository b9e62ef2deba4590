# make install         installs under $(DESTDIR)$(PREFIX); install-client, -pump and -surrogate do one part
# make uninstall       removes what install put there, and leaves every user's state
# make deb             builds three Debian packages in $(BUILD)/deb, and checks them with lintian
# make test-packages   runs the README's commands with those packages, in scratch roots; needs root
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
SYSTEM_UNITS ?= $(PREFIX)/lib/systemd/system
USER_UNITS ?= $(DATADIR)/systemd/user
# mount(8) looks for its helpers only in /sbin.
MOUNT_HELPERS ?= $(shell test "$(DESTDIR)$(PREFIX)" = /usr/local -a -w /sbin || echo "$(PREFIX)")/sbin

.PHONY: install install-client install-pump install-surrogate uninstall deb test-packages

# A part is a list of calls ACTION(source, folder, mode), so that install and uninstall cannot differ.
define program_files
	$(call $(1),$(BUILD)/$(2),$(BINDIR),755)
	$(call $(1),packaging/modules-load.conf,$(PREFIX)/lib/modules-load.d,644,$(2).conf)
	$(call $(1),packaging/man/$(2).1,$(DATADIR)/man/man1,644)
	$(call $(1),packaging/completion.bash,$(DATADIR)/bash-completion/completions,644,$(2))
endef

define client_files
	$(call program_files,$(1),stagefs)
	$(call $(1),packaging/systemd/stagefs-mount@.service,$(USER_UNITS),644)
	$(call $(1),packaging/mount.stagefs,$(MOUNT_HELPERS),755)
	$(call $(1),packaging/man/mount.stagefs.8,$(DATADIR)/man/man8,644)
	$(call $(1),predict/predictor.h,$(PREFIX)/include/stagefs,644)
endef

define pump_files
	$(call program_files,$(1),stagefs-pump)
	$(call $(1),packaging/systemd/stagefs-pump.service,$(USER_UNITS),644)
endef

define surrogate_files
	$(call program_files,$(1),stagefs-surrogate)
	$(call $(1),packaging/systemd/stagefs-surrogate.service,$(SYSTEM_UNITS),644)
endef

installed = "$(DESTDIR)$(2)/$(or $(4),$(notdir $(1)))"
put = install -D -m $(3) $(1) $(installed) \
	$(if $(filter %.service,$(1)),&& sed -i 's|@BINDIR@|$(BINDIR)|g' $(installed))
take = rm -f $(installed)

install: install-client install-pump install-surrogate

install-client: $(BUILD)/stagefs
	$(call client_files,put)

install-pump: $(BUILD)/stagefs-pump
	$(call pump_files,put)

install-surrogate: $(BUILD)/stagefs-surrogate
	$(call surrogate_files,put)

uninstall:
	$(call client_files,take)
	$(call pump_files,take)
	$(call surrogate_files,take)
	rmdir "$(DESTDIR)$(PREFIX)/include/stagefs" 2>/dev/null || true

# dpkg-buildpackage cleans its tree and writes beside it, so it gets a copy. With DEB_REUSE_OBJECTS=1 that
# starts from the objects in $(BUILD), which lack Debian's hardening flags: use it only for tests.
deb:
	@scripts/install-packages.sh build deb
	rm -rf $(BUILD)/deb && mkdir -p $(BUILD)/deb/source
	cp -R --preserve=timestamps Makefile $(wildcard README.md) client-proxy common debian docs mk packaging predict pump surrogate \
		$(BUILD)/deb/source
	$(if $(DEB_REUSE_OBJECTS),mkdir $(BUILD)/deb/source/build && cp -a $(BUILD)/obj $(BUILD)/deb/source/build)
	cd $(BUILD)/deb/source && env -u MAKEFLAGS -u MAKELEVEL -u BUILD -u CFLAGS -u SANITIZE \
		DEB_BUILD_OPTIONS="noautodbgsym $$DEB_BUILD_OPTIONS" \
		dpkg-buildpackage --build=binary --no-sign --no-pre-clean --check-builddeps
	rm -rf $(BUILD)/deb/source
	lintian --fail-on error $(BUILD)/deb/*.changes
	@ls $(BUILD)/deb/*.deb

test-packages:
	@scripts/install-packages.sh build run test deb
	@STAGEFS_INSTALL=packages $(MAKE) $(REMAKE_FLAGS) -s system PYTEST_FLAGS='-q tests/system/test_readme.py'
