"""The console in Chromium, against the demo. MCALERT_BIN names the binary."""

import json
import signal
import unittest
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import quote

from browser import Browser
from demo import Demo, eventually, uri
from relay import Relay
from selenium.webdriver import Keys

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;'
TOWER = {"type": "Point", "coordinates": [2.2945, 48.8584]}


class Console(unittest.TestCase):
    demo: Demo
    relay: Relay
    page: Browser

    @classmethod
    def setUpClass(cls) -> None:
        cleanup = cls.enterClassContext(ExitStack())
        cls.demo = Demo(cleanup)
        cls.relay = Relay(cleanup, cls.demo.port)
        cls.page = Browser(cleanup)

    def setUp(self) -> None:
        self.cleanup = self.enterContext(ExitStack())
        for area in self.demo.api("GET", "areas")["items"]:
            self.demo.api("DELETE", f"areas/{quote(area['id'], safe='')}")
        for alert in self.demo.active_alerts():
            self.demo.api("POST", f"alerts/{alert['id']}/cancel")

    def tearDown(self) -> None:
        self.page.photograph(self.id().split(".")[-1])
        self.page.driver.get("about:blank")
        self.relay.mend()
        self.relay.substitutes.clear()
        self.assertEqual(self.page.errors(), [])

    def open(self, page: str = "alerts") -> None:
        self.page.open(f"{self.relay.url}#token={self.demo.token}")
        self.page.see("#connection", "Live")
        if page != "alerts":
            self.page.click(f"nav a[href='#/{page}']")

    def raise_for(self, user: str, group: str = uri("fire"), **fields: object) -> Any:
        return self.demo.api("POST", "alerts", {"service": "mcptt", "user": user, "group": group, **fields})

    def open_map_at(self, place: str) -> None:
        self.open("map")
        self.page.fill("#go-to input", place + Keys.ENTER)

    def test_the_printed_address_signs_in_and_loses_its_token(self) -> None:
        self.page.open(self.demo.url)
        self.page.see("#people", "No active alerts", "alice")
        self.assertNotIn(self.demo.token, self.page.driver.current_url)
        self.page.driver.refresh()
        self.page.click("#sign-out")
        self.page.fill("#sign-in input", "wrong" + Keys.ENTER)
        self.page.see("#sign-in", "does not accept this token")
        self.page.photograph("sign-in")

        self.raise_for(uri("bob"))
        token = self.demo.api("POST", "tokens", {"name": "wall", "role": "viewer"})["token"]
        self.page.fill("#sign-in input", token + Keys.ENTER)
        self.page.see("#incident", "bob", "Raised")
        self.assertEqual(self.page.texts("#caller, .dispatcher"), ["wall (viewer)"])
        self.demo.api("DELETE", "tokens/wall")
        self.page.see("#sign-in", "expired or was revoked")

    def test_one_card_spans_services_and_is_cancelled_by_keyboard(self) -> None:
        self.open()
        self.page.run("OscillatorNode.prototype.start = () => { window.beeped = true }")
        self.page.run("OscillatorNode.prototype.stop = () => {}")
        self.page.click("#sound")
        self.page.run("window.beeped = false")
        guests = [self.demo.guest(self.cleanup, service) for service in ("mcptt", "mcvideo")]
        guests[0].say("move 48.8595 2.2950")
        for guest in guests:
            guest.say("raise fire")
        self.page.see(".card.active", "guest", "City Fire", "MCPTT", "4 of 4 reached", "MCVideo", "Nobody to send")
        self.assertEqual(len(self.page.texts(".card.active")), 1)
        self.assertEqual((self.page.driver.title, self.page.run("return window.beeped")), ("(1) mcalert", True))
        self.page.see("#announcer", "emergency alert from guest")
        self.page.see("#incident", "48.859", "Raised, for 4 clients", "4 members not affiliated now: alice, bob")
        self.page.see(".pin a", "guest")

        self.page.tab_to(".card.active")
        self.raise_for(uri("bob"))
        self.page.see(".card.active", "bob")
        self.assertTrue(self.page.has_focus(".card[href*=guest][aria-current]"), "a new alert moved the focus")
        self.page.press(Keys.ARROW_UP)
        self.page.see("#incident h2", "bob")
        self.page.press(Keys.ARROW_DOWN, Keys.ARROW_RIGHT)
        self.page.see("#incident h2", "guest")
        self.page.tab_to("#cancel")
        self.page.press(Keys.ENTER)
        self.page.tab_to("[name=verdict]")
        self.page.press(Keys.ARROW_RIGHT, Keys.TAB, "Pressed by accident")
        self.page.photograph("cancel")
        self.page.press(Keys.ENTER)
        self.page.see(".timeline", "Cancelled by admin: false alarm", "Pressed by accident")
        self.page.see(".card:not(.active)", "guest", "false alarm")
        self.assertEqual([alert["user"] for alert in self.demo.active_alerts()], [uri("bob")])

    def test_it_says_who_is_missing_and_why(self) -> None:
        guest = self.demo.guest(self.cleanup, "mcptt")
        guest.process.send_signal(signal.SIGSTOP)
        self.cleanup.callback(guest.process.send_signal, signal.SIGCONT)
        self.open()
        self.demo.say("alice raise")
        self.page.see(".card.active", "alice", "3 of 4 reached", "1 pending")
        self.page.see(".missing tr", "guest", "Trying", "no answer")
        self.page.photograph("missing")
        guest.process.send_signal(signal.SIGCONT)
        self.page.see(".card.active", "✓ 4 of 4 reached")
        self.page.see_no(".missing")

    def test_an_area_is_drawn_with_the_pointer_and_deleted(self) -> None:
        self.open_map_at("10,5 S; 20,25 W")
        self.page.see("#centre", "-10.5000", "-20.2500")
        self.page.click("#start-area")
        self.page.click("[value=polygon]")
        for corner in [(-150, -100), (150, -100)]:
            self.page.click_map(*corner)
        self.page.fill("#area-form [name=name]", "gas leak" + Keys.ENTER)
        self.page.see("#area-form .problem", "three points")
        self.page.click_map(0, 120)
        self.page.fill("#area-form [name=group]", "fier" + Keys.ENTER)
        self.page.see("#area-form .problem", "no group sip:fier@")
        self.page.photograph("drawing")
        self.page.fill("#area-form [name=group]", "fire" + Keys.ENTER)
        self.page.see(".leaflet-tooltip", "gas leak")

        area = self.demo.api("GET", "areas/gas%20leak")
        self.assertEqual((area["kind"], area["group"]), ("emergency_alert", uri("fire")))
        west, east, south, _ = area["geometry"]["coordinates"][0]
        self.assertTrue(-20.27 < west[0] < -20.25 < east[0] < -20.23 and -10.52 < south[1] < -10.5 < west[1], area)
        self.page.click("[aria-label='Delete gas leak']")
        self.page.click("#delete-dialog .danger")
        self.page.see("#area-list", "None")

    def test_an_area_is_drawn_by_keyboard_across_the_date_line(self) -> None:
        self.open_map_at("-17 179.9995")
        self.page.tab_to("#start-area")
        self.page.press(Keys.ENTER)
        self.page.tab_to("[name=shape]")
        self.page.press(Keys.ARROW_LEFT)
        self.page.tab_to("#map")
        self.page.press(Keys.ENTER, Keys.BACKSPACE, Keys.ENTER, Keys.ARROW_RIGHT)
        self.page.see("#centre", "-179.99")
        self.page.press(Keys.ENTER, Keys.ESCAPE, Keys.TAB, "50", Keys.TAB, "ferry", Keys.ENTER)
        self.page.see("#outcome", "ferry is in force")
        self.page.see(".leaflet-tooltip", "ferry")
        area = self.demo.api("GET", "areas/ferry")
        self.assertEqual((area["geometry"]["type"], area["radius_m"]), ("LineString", 50))
        self.assertEqual([round(lon) for lon, _ in area["geometry"]["coordinates"]], [180, -180])

    def test_an_ad_hoc_alert_reaches_those_in_the_circle(self) -> None:
        dispatcher = self.demo.api("GET", f"users/{uri('dispatcher')}")
        self.demo.api("PUT", f"users/{uri('dispatcher')}", dispatcher | {"rights": ["raise_adhoc_alert"]})
        self.demo.say("bob report 48.9000 2.4000")
        self.demo.say("carol report 48.9000 2.4200")
        self.open_map_at("48.9, 2.401")
        self.page.see(".leaflet-tooltip", "bob")
        self.page.click("#start-adhoc")
        self.page.click_map(0, 0)
        self.page.fill("#adhoc-form [name=user]", "dispatcher" + Keys.ENTER)
        self.page.see("#preview", "Would reach 1 client: bob")
        self.assertEqual(self.demo.active_alerts(), [])
        self.page.photograph("adhoc")
        self.page.click("#raise")
        self.page.see(".card.active", "dispatcher", "ad hoc", "reached")
        self.page.see("#incident", "radius(500)")
        [alert] = self.demo.active_alerts()
        reached = f"alerts/{alert['id']}/deliveries?state=delivered"
        users = eventually("a delivery", lambda: [item["user"] for item in self.demo.api("GET", reached)["items"]])
        self.assertEqual(users, [uri("bob")])
        self.page.click("#cancel")
        self.page.click("[name=verdict][value=test]")
        self.page.click("#cancel-dialog .danger")
        self.page.see("#people", "No active alerts")

    def test_the_check_page_explains_verdicts_and_refusals(self) -> None:
        self.open("check")
        self.page.fill("#check-form [name=user]", "nobody" + Keys.ENTER)
        self.page.see("#check-form .problem", "no user sip:nobody@")
        self.page.fill("#check-form [name=user]", "alice" + Keys.ENTER)
        self.page.see("#verdicts .part", "MCPTT", "Would go to 3 clients", "bob, carol, dispatcher", "affiliated: guest")
        self.page.see("#verdicts .part", "MCVideo", "Would be refused", "SIP 404, warning 141")
        self.demo.say("bob raise nowhere")
        self.page.see("#refusals tr", "bob", "MESSAGE", "SIP 404")
        self.page.photograph("check")
        self.page.fill("#refusal-search", "no such words")
        self.page.see("#refusals", "No refusals")

    def test_a_lost_connection_is_announced_and_nothing_is_missed(self) -> None:
        self.open()
        for fail, user in [(self.relay.cut, "bob"), (self.relay.stall, "carol")]:
            fail()
            self.raise_for(uri(user))
            self.page.see("#banners", "Connection lost", "What you see is from")
            self.page.see("#connection", "Offline")
            self.assertIn("Connection lost", self.page.driver.title)
            self.page.photograph("lost")
            self.relay.mend()
            self.page.see(".card.active", user)
            self.page.see_no(".banner")

    def test_markup_in_names_stays_text(self) -> None:
        user, group, area = (f"{kind}/{MARKUP}" for kind in ("user", "group", "area"))
        entries = {
            "users": [{"id": user, "organization": MARKUP, "rights": ["raise_alert"]}],
            "groups": [{"id": group, "members": [user]}],
            "areas": [{"id": area, "kind": "group", "group": group, "geometry": TOWER, "radius_m": 300}],
        }
        self.demo.api("POST", "directory", entries)
        alert = self.raise_for(user, group, location={"lat": 48.858, "lon": 2.293}, relayed_by=MARKUP)
        self.open()
        self.page.see(".card.active", user, group, "not verified")
        self.page.see(".pin a", user)
        self.page.see(".leaflet-tooltip", area)
        self.page.click(".card.active")
        self.page.click("#cancel")
        self.page.see("#cancel-dialog", user, group)
        self.page.press(Keys.ESCAPE)
        self.page.photograph("markup")
        self.demo.api("POST", f"alerts/{alert['id']}/cancel", {"reason": f"reason/{MARKUP}"})
        self.page.see("#incident", user, f"relayed by {MARKUP}", f"reason/{MARKUP}")
        self.page.click("nav a[href='#/check']")
        self.page.fill("#check-form [name=user]", user + Keys.ENTER)
        self.page.see("#verdicts", user, group)
        self.assertEqual(self.page.run("return document.querySelectorAll('b, img[src=x]').length"), 0)

    def test_tiles_are_shown_and_so_is_every_kind_of_area(self) -> None:
        settings = {"tile_url": self.relay.url + "tiles/{z}/{x}/{y}", "tile_attribution": MARKUP, "tile_max_zoom": 18}
        tile = (Path(__file__).parents[2] / "services/admin/console/icon.svg").read_bytes()
        self.relay.substitutes["/v1/console"] = (200, "application/json", json.dumps(settings).encode())
        self.relay.substitutes["/tiles/"] = (200, "image/svg+xml", tile)
        triangle = [[2.28, 48.85], [2.285, 48.85], [2.285, 48.855], [2.28, 48.85]]
        geometries = [
            {"geometry": {"type": "MultiPolygon", "coordinates": [[triangle]]}},
            {"geometry": {"type": "MultiPoint", "coordinates": [[2.3, 48.85], [2.31, 48.85]]}, "radius_m": 100},
            {"geometry": {"type": "MultiLineString", "coordinates": [[[2.28, 48.86], [2.3, 48.865]]]}, "radius_m": 60},
            {"geometry": TOWER | {"type": "EllipsoidArc", "offset_angle_deg": 30, "included_angle_deg": 90}, "radius_m": 400},
        ]
        areas = [{"id": f"zone {n}", "kind": "group", "group": uri("other")} | it for n, it in enumerate(geometries)]
        self.demo.api("POST", "directory", {"areas": areas})
        self.open("map")
        self.page.see(".leaflet-tile-loaded")
        self.page.see("#credit", MARKUP)
        # Two circles, and a corridor with its axis.
        eventually("six outlines", lambda: len(self.page.texts("path.area:not([d='M0 0'])")) == 6)
        self.relay.substitutes["/tiles/"] = (404, "text/plain", b"")
        self.page.click("#zoom-out")
        self.page.see("#map-note", "tiles did not load")

    def test_without_leaflet_it_says_what_to_install_and_the_rest_works(self) -> None:
        self.relay.substitutes["/console/leaflet/"] = (404, "text/plain", b"")
        self.raise_for(uri("bob"))
        self.open("map")
        self.page.see("#map-missing", "apt-get install libjs-leaflet")
        self.page.click("#start-area")
        self.page.fill("[name=points]", "151.2, -33.8")
        self.page.see("#sketch-problem", "latitude comes first")
        self.page.fill("[name=points]", "-33.8, 151.2")
        self.page.fill("#area-form [name=name]", "harbour" + Keys.ENTER)
        self.page.see("#area-list", "harbour")
        self.page.click("#start-area")
        self.page.fill("[name=points]", "1 2")
        self.page.fill("#area-form [name=name]", "harbour" + Keys.ENTER)
        self.page.see("#area-form .problem", "already an area")
        self.page.photograph("no-leaflet")
        self.page.click("nav a[href='#/alerts']")
        self.page.see("#incident", "bob", "reached")


if __name__ == "__main__":
    unittest.main()
