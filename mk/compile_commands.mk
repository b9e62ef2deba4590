# make compile_commands.json   tells clangd and editors how each C file is compiled; it builds nothing
.PHONY: compile_commands.json

json_escape = $(subst ",\",$(subst \,\\,$(1)))

# These go through the environment, so that the shell leaves their quotes alone.
compile_commands.json: export JSON_DIRECTORY = $(call json_escape,$(CURDIR))
compile_commands.json: export JSON_COMMAND = $(call json_escape,$(COMPILE))
compile_commands.json:
	@{ separator='['; for file in $(call sources,*.c); do \
		printf '%s\n{"directory": "%s", "file": "%s", "command": "%s -c %s"}' \
			"$$separator" "$$JSON_DIRECTORY" "$$file" "$$JSON_COMMAND" "$$file"; \
		separator=,; \
	done; printf '\n]\n'; } >$@
