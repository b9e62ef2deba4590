# make bench-prediction   records traces once, and prints how well the predictors do on the reported ones
# make bench-shapes       the part of that which needs no recording: generated traces, at each of QUOTAS
# make bench-planning     times the planner on a million files
# WEEKS=tune takes the traces that are meant for tuning; EVALUATE_FLAGS go to the evaluator of the weeks.
TRACES ?= $(BUILD)/traces
WEEKS ?= report
QUOTAS ?= 2 10 20 40 70
EVALUATE_FLAGS ?= --cache 2M --policies lru --policies lru,recent --policies hoard,lru,neighbours,recent
PREDICTION_OBJECTS := $(BUILD)/obj/tests/bench/prediction

.PHONY: bench-shapes bench-prediction bench-planning

$(BUILD)/evaluate: $(patsubst %,$(PREDICTION_OBJECTS)/%.o,evaluate frozen_index replay trace_file) $(ARCHIVES)
	$(LINK) $(call libs,$(CLIENT_LIBS))

$(BUILD)/planning: $(PREDICTION_OBJECTS)/planning.o $(ARCHIVES)
	$(LINK) $(call libs,$(CLIENT_LIBS))

$(TRACES)/export.csv:
	@scripts/install-packages.sh build prediction
	$(PYTHON) -B tests/bench/prediction/record.py $(TRACES)

$(TRACES)/report-loops.csv: tests/bench/prediction/shapes.py
	$(PYTHON) -B $< $(TRACES)

bench-shapes: $(BUILD)/evaluate $(TRACES)/report-loops.csv
	@for shape in loops libraries photos projects drift; do for quota in $(QUOTAS); do \
		$< --cache 256K --quota $$quota% $(TRACES)/$(WEEKS)-$$shape.csv || exit; done; done

bench-prediction: $(BUILD)/evaluate $(TRACES)/export.csv bench-shapes
	$< --export $(TRACES)/export.csv $(EVALUATE_FLAGS) $(TRACES)/$(WEEKS)-?.csv
	$< --export $(TRACES)/export.csv $(EVALUATE_FLAGS) $(TRACES)/$(WEEKS)-?-scans.csv

bench-planning: $(BUILD)/planning
	$<

system: $(BUILD)/evaluate
