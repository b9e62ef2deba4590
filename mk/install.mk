# make install         installs under $(DESTDIR)$(PREFIX); install-client, -pump and -surrogate do one part
# make uninstall       removes what install put there, and leaves every user's state
# make deb             builds three Debian packages in $(BUILD)/deb, and checks them with lintian
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
SYSTEM_UNITS ?= $(PREFIX)/lib/systemd/system
USER_UNITS ?= $(DATADIR)/systemd/user

.PHONY: install install-client install-pump install-surrogate uninstall deb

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

# dpkg-buildpackage cleans its tree and writes beside it, so it gets a copy.
deb:
	@scripts/install-packages.sh build deb
	rm -rf $(BUILD)/deb && mkdir -p $(BUILD)/deb/source
	cp -R Makefile $(wildcard README.md) client-proxy common debian docs mk packaging predict pump surrogate \
		$(BUILD)/deb/source
	cd $(BUILD)/deb/source && env -u MAKEFLAGS -u MAKELEVEL -u BUILD -u CFLAGS -u SANITIZE \
		DEB_BUILD_OPTIONS="noautodbgsym $$DEB_BUILD_OPTIONS" dpkg-buildpackage --build=binary --no-sign
	rm -rf $(BUILD)/deb/source
	lintian --fail-on error $(BUILD)/deb/*.changes
	@ls $(BUILD)/deb/*.deb
