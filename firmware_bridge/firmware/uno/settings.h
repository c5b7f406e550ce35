/* What to adapt to a rig. Edit it here, or build with SETTINGS="-DCURRENT_STEP_UA=200". */
#ifndef SETTINGS_H
#define SETTINGS_H

/* At the electrodes: 5000 mV / 1024 / the amplifier's gain. 0 tells the host that the unit is unknown. */
#ifndef MV_PER_COUNT
#define MV_PER_COUNT 0
#endif

/* The stimulator's current for each of the 255 steps of the amplitude output. */
#ifndef CURRENT_STEP_UA
#define CURRENT_STEP_UA 500
#endif

/* Commands past these are refused, whatever limits the host has. */
#ifndef MAX_CURRENT_UA
#define MAX_CURRENT_UA (255UL * CURRENT_STEP_UA)
#endif
#ifndef MAX_WIDTH_US
#define MAX_WIDTH_US 1000
#endif
#ifndef MAX_RATE_MHZ
#define MAX_RATE_MHZ 100000UL
#endif

/* Fixed: the timers are set up for it, and the train and the watchdog count in samples. */
#define SAMPLE_RATE_HZ 10000UL
#define TICKS_PER_MS 10u

#endif
