"""Find a simulated phase transition in a temperature scan, measuring each point to 8 meV."""

from bluesky import RunEngine

from bandwatch.adapters import BandMonitor, SimulatedDetector, Subscriber, scan_until
from bandwatch.monitor import Live, Monitor

detector = SimulatedDetector(name="dld", transition=150.0)
monitor = Monitor(detector.settings(), detector.crystal.seed)
bands = BandMonitor(monitor, name="bands")
points = []


def show(name: str, document: dict) -> None:
    if name == "event":
        data = document["data"]
        kelvin, error = data["dld_temperature"], data["bands_band_shift_error"][0]
        shift = data["bands_band_shift"][0]
        points.append((kelvin, shift < -5 * error))
        print(f"{kelvin:3.0f} K: top band {1000 * shift:6.1f} ± {1000 * error:.1f} meV")


with Subscriber(detector.address) as source, Live(monitor, source):
    detector.start()
    # The first window, at the highest temperature, becomes the reference.
    scan = scan_until(bands, detector.temperature, [220, 190, 160, 130, 100], mev=8)
    RunEngine()(scan, show)
    bands.close()
    detector.close()

below = max(kelvin for kelvin, moved in points if moved)
above = min(kelvin for kelvin, _ in points if kelvin > below)
print(f"The transition lies between {below:.0f} and {above:.0f} K.")
